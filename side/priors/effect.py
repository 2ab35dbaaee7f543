"""The one way to add parameters to the model. `side.effects` holds the effects that come with side."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from side.survey import Survey
from side.survey.calibrators import HostDistances

Index = Tensor | slice


@dataclass(frozen=True)
class Restriction:
    """A model nested in the full one: some globals pinned to values, and some tied to another with the same prior."""

    pins: dict[str, float] = field(default_factory=dict)
    ties: dict[str, str] = field(default_factory=dict)


class _Grid(NamedTuple):
    phases: np.ndarray
    wavelengths: np.ndarray


class Knots(_Grid):
    """Where a BayeSN model's splines are given. A flat list of knots runs over the wavelengths fastest.

    Attributes:
        phases: Rest-frame days.
        wavelengths: Rest-frame Å.
        mean_sed: Gives the model's W0 in mag, shape (phases, wavelengths), at any phases and wavelengths.
        standardised: The model has the SNe's mean colour and brightness, as BayeSN has and SALT has not.
    """

    standardised = True
    mean_sed: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


class ErrorModel(NamedTuple):
    """How a survey's true errors differ from its reported ones: σ² = (scale × reported)² + (floor × flux)².

    Attributes:
        scale: Shape (..., points).
        floor: As a share of the flux, in the same shape.
    """

    scale: Tensor
    floor: Tensor

    def variance(self, flux: Tensor, reported: Tensor) -> Tensor:
        """The true variance, from the reported one."""
        return self.scale.square() * reported + (self.floor * flux).square()

    def measure(self, flux: Tensor, mean: Tensor, measured: Tensor) -> Tensor:
        """Turn the instrument's own measurement of a flux, which has this mean, into one with the true errors."""
        return mean + self.scale * (measured - mean) + self.floor * flux * torch.randn_like(measured)


class Effect(nn.Module):
    """New global parameters and per-SN nuisances, and how they act. Override what applies.

    Simulation, training, validation, the report and NUTS all take them from here.

    Attributes:
        replaces: Globals of table 1 that `population` supplies instead.
        direct: The new globals that `magnitudes` or `knots` reads. The others act only through `population`.
        noise_globals: The new globals that `errors` reads.
        pure_shifts: The new globals that only shift the data. Either each is direct, and adds a fixed multiple of
            itself to each magnitude or knot. Or `population` reads no other globals, and only adds to `offset`. Naming
            them is optional. It takes a faster path, and makes `network=additive` far more accurate.
        nuisance_globals: The new globals that are only there to be marginalised. They are shown in the report, and
            left out of the terminal.
        needs: Globals that another effect must supply, each with the error to give if none does.
        extends_model: The effect describes the scatter beyond the model's wavelengths, so bands there may be used.
        describes_survey: The effect belongs to the run's own surveys, as a calibration does, and not to SNe in general.
            Other SNe that are fitted under the run's population do without it.
        acts_first: The effect's `population` comes before that of any other effect that changes the same parameter.
        intrinsic_colour: The effect gives each SN the local `c_int`, and supplies that local's population.
        switches: Names of things that are true or false of each SN and are not known, such as being of a second kind.
            `chances` gives their probabilities, and `population` finds each in `given` as 1 or 0. They are summed over.
        mock_truth: The values that its globals take in a mock, unless `mock.truth` has them.
        nuisances: How many unit normals each SN gets. They are marginalised, like ε.
        local_names: Names for the first of them, which makes them locals that are reported for each SN.
    """

    replaces: tuple[str, ...] = ()
    direct: tuple[str, ...] = ()
    noise_globals: tuple[str, ...] = ()
    pure_shifts: tuple[str, ...] = ()
    nuisance_globals: tuple[str, ...] = ()
    needs: Mapping[str, str] = {}
    extends_model = False
    describes_survey = False
    acts_first = False
    intrinsic_colour = False
    switches: tuple[str, ...] = ()
    mock_truth: Mapping[str, float] = {}
    nuisances = 0
    local_names: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "pure_shifts" not in vars(cls) and {"population", "magnitudes", "knots"} & vars(cls).keys():
            cls.pure_shifts = ()  # what a parent promised need not hold for these hooks

    def bind(self, survey: Survey) -> Self:
        bound = copy.deepcopy(self)
        bound.prepare(survey)
        return bound

    def for_model(self, knots: Knots) -> Self:
        """The effect for a BayeSN model with these knots. It comes before `bind`."""
        return self

    def for_fiducial(self, omega_m: float) -> Self:
        """The effect for a simulator whose fiducial cosmology has this Ωm. It comes before `bind`."""
        return self

    def for_hubble_constant(self, hubble: float) -> Self:
        """The effect for a simulator whose fiducial cosmology has this H0, km/s/Mpc. It comes before `bind`."""
        return self

    def beside(self, effects: Sequence["Effect"]) -> Self:
        """The effect in a model that has these effects. It comes before `bind`."""
        return self

    def host_distances(self) -> HostDistances | None:
        """Known distances to some SNe's hosts. The survey is read with them, and those SNe become its calibrators."""
        return None

    @staticmethod
    def unused(options: Mapping[str, Any]) -> dict[str, str]:
        """The options that do nothing beside the others, each with the reason. Whoever types one is told."""
        return {}

    def repeats(self, other: "Effect") -> bool:
        """Whether another effect of the same model already does all that this one does. This one is then left out."""
        return False

    def prepare(self, survey: Survey) -> None:
        """Work out what depends on the survey."""

    def keep(self, **arrays: np.ndarray) -> None:
        """Hold arrays as tensors that follow the effect between devices."""
        for name, array in arrays.items():
            tensor = torch.as_tensor(array)
            self.register_buffer(name, tensor.float() if tensor.is_floating_point() else tensor, persistent=False)

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """The new globals' priors, written as in `Priors`. `table` holds those of table 1 as configured."""
        return {}

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        """New values of some parameters of the population, for some SNe. `side.priors.locals.KEYS` lists them.

        `given` holds their values so far and every global's. All broadcast to shape (..., SNe). `offset` is the mean of
        δM, and `distance` is the part of it that is a change of distance, and so stays in the photometric distances.
        `tau_factor` multiplies τ, `sigma_lens` is further grey scatter, and `grey_variance` is added to the variance of
        δM in mag². `dust_shape` makes A_V's law a gamma. `side.priors.ordering` decides the order of the effects.
        """
        return {}

    def chances(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        """The probability of each of `switches` for some SNe, before any selection, from the globals."""
        return {}

    def magnitudes(self, values: Mapping[str, Tensor], normals: Tensor) -> Tensor | None:
        """What to add to each point's magnitude, shape (draws, points).

        Args:
            values: The globals, shape (draws,).
            normals: This effect's nuisances, shape (draws, SNe, nuisances).
        """
        return None

    def nuisance_widths(self, values: Mapping[str, Tensor]) -> Tensor:
        """What `noise_globals` multiply each nuisance by in `magnitudes`, shape (draws or 1, SNe or 1, nuisances)."""
        return torch.ones(1, 1, self.nuisances)

    def knots(self, values: Mapping[str, Tensor]) -> Tensor | None:
        """What to add to the mean SED W0 at each knot, shape (draws, knots), mag, for globals of shape (draws,)."""
        return None

    def errors(self, values: Mapping[str, Tensor]) -> ErrorModel | None:
        """The true errors, in shapes (draws, points), for globals of shape (draws,). Only one effect may give them."""
        return None

    def log_likelihood(self, values: Mapping[str, Tensor]) -> Tensor | None:
        """ln of the likelihood of other data than the SNe's, shape (...), for globals of shape (..., 1).

        It is left out for the simulated surveys of the checks, which have no such data.
        """
        return None

    def log_volume(self, given: Mapping[str, Tensor], variance: Tensor) -> Tensor | None:
        """Roughly, ln of the volume that the posterior leaves to its many normal globals, given the others.

        It only steers the search for the posterior's mode, which would otherwise overfit those globals.

        Args:
            given: The result of every effect's `population`, for all of the SNe.
            variance: The variance of each SN's δM, shape (..., SNe), mag². The result has shape (...).
        """
        return None

    def derived(self, free: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Further quantities to report, from draws of the free globals."""
        return {}

    def covariates(self) -> list[Tensor]:
        """Facts of each SN on which `population` depends, each of shape (SNe,), for `network=additive` to see."""
        return []

    def restrictions(self) -> dict[str, Restriction]:
        """Simpler models by name. Each gets a posterior and a Bayes factor."""
        return {}


def overrides(effects: Iterable[Effect], hook: str) -> bool:
    """Whether any of the effects defines a hook."""
    return any(getattr(type(effect), hook) is not getattr(Effect, hook) for effect in effects)


def knot_changes(effects: Iterable[Effect], values: Mapping[str, Tensor]) -> Tensor | None:
    """The sum of the effects' `knots`, or None if none of them changes the SED."""
    found = [change for effect in effects if (change := effect.knots(values)) is not None]
    return torch.stack(found).sum(0) if found else None


def error_model(effects: Iterable[Effect], values: Mapping[str, Tensor]) -> ErrorModel | None:
    """The `errors` of the effect that has any."""
    return next((found for effect in effects if (found := effect.errors(values)) is not None), None)
