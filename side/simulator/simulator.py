"""The simulator as it is configured, and as it is once bound to a survey."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from side.effects.colour import Tripp
from side.effects.cosmology import FIDUCIAL_OMEGA_M
from side.effects.ladder import FIDUCIAL_HUBBLE
from side.errors import SideError, integer, listing, number
from side.priors import Population, Priors
from side.priors.effect import Effect, error_model, knot_changes, overrides
from side.priors.parameters import REFERENCE_BETA
from side.simulator.blinding import check_phrase, hidden_shift
from side.simulator.dense import dense_flux
from side.simulator.dust import DustLaw
from side.simulator.dust import dust_law as _law
from side.simulator.forward import ForwardModel
from side.simulator.instruments import Censored, Gaussian, Instrument, Noise, Rescaled
from side.simulator.parts import Span, view
from side.simulator.propagation import Laws, distance_modulus
from side.simulator.salt import Salt
from side.simulator.sed_model import SedModel
from side.simulator.source import BayeSN
from side.survey import Survey


class Simulator:
    """A model of the SN, dust, a cosmology and an instrument. conf/simulator/default.yaml explains each option."""

    def __init__(
        self,
        model: str | SedModel = "M20",
        instrument: Instrument | None = None,
        nodes: int = 10,
        block: int = 32,
        hubble: float = FIDUCIAL_HUBBLE,
        omega_m: float = FIDUCIAL_OMEGA_M,
        blind: str | None = None,
        dust_law: str | DustLaw = "F99",
        milky_way_law: str | DustLaw = "F99",
        model_errors: bool = True,
    ) -> None:
        self.blind = check_phrase(blind)
        if not isinstance(model, SedModel):
            model = Salt.load(str(model)) if Salt.is_at(str(model)) else BayeSN.load(model)
        if model_errors is not True:
            if model_errors is not False or not isinstance(model, Salt):
                raise SideError(f"simulator.model_errors={model_errors}: it may be false only for a SALT model.")
            model = model.without_errors()
        self.model: SedModel = model
        self.laws = Laws(_law("simulator.dust_law", dust_law), _law("simulator.milky_way_law", milky_way_law))
        self.instrument = instrument or Gaussian()
        self.nodes = integer("simulator.nodes", nodes, 2, 16)
        self.block = integer("simulator.block", block, 1, 256)
        self.hubble = number("simulator.hubble", hubble, 1, 500)
        self.omega_m = number("simulator.omega_m", omega_m, 0, 1)

    def blinded(self, phrase: str | None) -> "Simulator":
        """The same simulator with another blinding, or with none."""
        other = copy.copy(self)
        other.blind = check_phrase(phrase)
        return other

    def by_colour(self, wavelength: np.ndarray) -> np.ndarray:
        """The magnitudes that a unit of intrinsic colour adds at each rest wavelength, at the reference β."""
        return REFERENCE_BETA + self.model.colour_law(wavelength)

    def noise_of(self, survey: Survey) -> Noise:
        """The instrument on a survey, with the model's own variance added to each point's.

        An object whose redshift is inferred does without that, since all of its redshifts must see the same errors.
        """
        names, band = survey.band_numbers
        centres = np.array([survey.bands[name].centre for name in names])[band] / (1 + survey.each("z")[survey.owner])
        share = None if survey.photometric.all() else self.model.relative_error(survey.points("phase"), centres)
        if share is None:
            return self.instrument.bind(survey)
        more = share * survey.points("flux").clip(min=0) * ~survey.photometric[survey.owner]
        return self.instrument.bind(survey.with_points(flux_err=np.hypot(survey.points("flux_err"), more)))

    def bind(self, survey: Survey, effects: Sequence[Effect] = ()) -> "SurveySimulator":
        """The simulator of a survey. `effects` are those of the priors."""
        return SurveySimulator(self, survey, effects)


class SurveySimulator(nn.Module):
    """Simulates one survey. `ForwardModel` describes the parameters that each method takes.

    Attributes:
        flux: Noiseless FLUXCAL, differentiable.
        noise: The instrument.
        extended: Whether the model goes on beyond its own wavelengths, as it must where redshifts are inferred.
        fiducial_modulus: Each SN's distance modulus in the fiducial cosmology, from which results are measured. A
            calibrator's is its host's.
        modulus: The one at which it is simulated. The two differ only in a blind analysis.
    """

    def __init__(self, settings: Simulator, survey: Survey, effects: Sequence[Effect] = ()) -> None:
        super().__init__()
        self.settings, self.survey = settings, survey
        z, z_c = survey.each("z"), survey.each("z_c")
        in_flow = distance_modulus(z, z_c, settings.hubble, settings.omega_m)
        self.fiducial_modulus = np.where(survey.calibrators, survey.each("host_mu"), in_flow)
        self.modulus = self.fiducial_modulus - hidden_shift(settings.blind, z_c, survey.calibrators)
        self.effects = [effect.for_model(settings.model.knots).bind(survey) for effect in effects]
        self.extended = bool(survey.photometric.any())
        if self.extended and not any(effect.extends_model for effect in effects):
            raise SideError("survey.photo_z infers redshifts, which needs effects=[photo_z]. Add that effect.")
        coloured = any(effect.intrinsic_colour for effect in (*effects, *settings.model.effects().values()))
        self.laws = settings.laws._replace(colour=settings.by_colour if coloured else None)
        self.flux = ForwardModel(
            settings.model, survey, self.modulus, settings.nodes, self.effects, self.extended, self.laws
        )
        self.noise = settings.noise_of(survey)

    def on(self, survey: Survey) -> "SurveySimulator":
        """The same model for another cadence."""
        return self.settings.bind(survey, self.effects)

    def observe(self, survey: Survey) -> None:
        """Adopt other photometry on the same cadence, with its errors."""
        self.survey, self.noise = survey, self.settings.noise_of(survey)

    @property
    def spans(self) -> list[Span]:
        """The parts that can be simulated alone. Effects on fluxes and a user's noise take the whole survey."""
        if self.noise._pointwise and not any(
            overrides(self.effects, hook) for hook in ("magnitudes", "knots", "errors")
        ):
            return self.flux.spans
        return [Span(slice(0, len(self.survey)), slice(0, len(self.survey.owner)))]

    def parts(self, population: Population) -> Iterator[tuple[Span, "SurveySimulator", Population]]:
        """Each of `spans`, with the simulator and the priors of its SNe."""
        if len(spans := self.spans) == 1:
            yield spans[0], self, population
            return
        for place, span in enumerate(spans):
            part = view(self)
            part.survey = replace(self.survey, curves=self.survey.curves[span.supernovae], truth=None)
            part.modulus, part.flux = self.modulus[span.supernovae], self.flux.part(place)
            part.noise = view(self.noise, **{name: each[span.points] for name, each in self.noise.named_buffers()})
            yield span, part, population.part(span.supernovae)

    @property
    def chunk(self) -> int:
        """How many surveys to simulate at once: enough to fill the matrix products, within bounded memory."""
        points = max(span.points.stop - span.points.start for span in self.spans)
        return 2 ** int(np.clip(math.log2(2**28 / points), 5, 9))

    def draws(
        self, population: Population, count: int, given: Mapping[str, Tensor] | None = None, block: int = 1
    ) -> Iterator[tuple[Span, "SurveySimulator", dict[str, Tensor]]]:
        """`Population.sample`, a part at a time, each with its simulator. All parts have the same globals."""
        for span, part, priors in self.parts(population):
            values = priors.sample(count, given, block)
            given = {name: values[name] for name in population.globals}
            yield span, part, values

    def forward(self, values: Mapping[str, Tensor]) -> Tensor:
        """Measured FLUXCAL, shape (draws, points)."""
        return self.noise_at(values)(self.noiseless(values))

    def noise_at(self, values: Mapping[str, Tensor]) -> Noise:
        """The instrument with its true errors at globals of shape (draws,), and with any cut on each point's flux."""
        errors = error_model(self.effects, values)
        noise = self.noise if errors is None else Rescaled(self.noise, errors)
        return noise if self.least_flux is None else Censored(noise, self.least_flux)

    @property
    def least_flux(self) -> Tensor | None:
        """`Survey.least_flux`."""
        return None if self.survey.least_flux is None else torch.from_numpy(self.survey.least_flux).float()

    @torch.no_grad()
    def noiseless(self, values: Mapping[str, Tensor]) -> Tensor:
        """True FLUXCAL, shape (draws, points), by the fastest path that the draws' Δt allow."""
        delta_t = values["delta_t"]
        changes = np.flatnonzero(np.diff(delta_t.detach().cpu().numpy(), axis=0).any(1)) + 1
        block = math.gcd(len(delta_t), *changes.tolist())
        if block < 4 or overrides(self.effects, "knots"):
            return self.flux.in_parts(values)
        step = max(self.chunk // block, 1) * block
        parts = ({k: v[i : i + step] for k, v in values.items()} for i in range(0, len(delta_t), step))
        fluxes = [self.flux.in_blocks(part, block) for part in parts]
        return fluxes[0] if len(fluxes) == 1 else torch.cat(fluxes)

    def dense(self, values: Mapping[str, Tensor]) -> Tensor:
        """True FLUXCAL by the dense integral, shape (draws, points). Slow, and not differentiable."""
        change = knot_changes(self.effects, values)
        given = values if change is None else {**values, "w0_change": change}
        draws = ({k: v[i].double().cpu().numpy() for k, v in given.items()} for i in range(len(values["A_V"])))
        flux = np.stack([dense_flux(self.settings.model, self.survey, self.modulus, draw, self.laws) for draw in draws])
        return self.flux.with_effects(torch.from_numpy(flux), values)

    def check_finite(self, flux: Tensor) -> Tensor:
        """The fluxes, if all are finite. Dropping the others would bias the ratio, so they are an error."""
        if flux.sum().isfinite() or (finite := flux.isfinite()).all():
            return flux
        names = [self.survey.snids[s] for s in np.unique(self.survey.owner[~finite.all(0).cpu().numpy()])]
        raise SideError(
            f"{int((~finite.all(1)).sum())} of {len(flux)} simulated surveys have non-finite fluxes, in"
            f" {listing(names, 5)}. Narrow the priors that reach unphysical values (priors.bounds.NAME=[low,high]),"
            " or check the instrument."
        )


def rebound(
    simulator: SurveySimulator, population: Population, survey: Survey, effects: Sequence[Effect] | None = None
) -> tuple[SurveySimulator, Population]:
    """The same model for other SNe. `effects` may be some of its own."""
    other = simulator.settings.bind(survey, population.effects if effects is None else effects)
    return other, population.on(survey, other.effects)


def _about_fiducial(simulator: Simulator, priors: Priors) -> list[Effect]:
    """The priors' effects, with those that the model always has, in the simulator's fiducial cosmology."""
    own = simulator.model.effects().values()
    if any(isinstance(effect, Tripp) for effect in priors.effects) and not any(isinstance(e, Tripp) for e in own):
        raise SideError("effects=[tripp] needs a SALT model, since BayeSN has its own α. Set simulator.model=SALT3.")
    effects = priors.effects
    if added := [effect for effect in own if not any(isinstance(other, type(effect)) for other in effects)]:
        effects = [effect.beside([*effects, *added]) for effect in (*effects, *added)]
    return [effect.for_fiducial(simulator.omega_m).for_hubble_constant(simulator.hubble) for effect in effects]


def bind(simulator: Simulator, priors: Priors, survey: Survey) -> tuple[SurveySimulator, Population]:
    """The whole model of a survey: its simulator and its priors, which share the priors' effects."""
    return simulator.bind(survey, _about_fiducial(simulator, priors)), bind_priors(simulator, priors, survey)


def bind_priors(simulator: Simulator, priors: Priors, survey: Survey) -> Population:
    """The priors alone, which is far quicker, since no band integral is laid out."""
    model, priors = simulator.model, copy.copy(priors)
    priors.effects = _about_fiducial(simulator, priors)
    return priors.bind(survey, model.epsilon_size, model.knots)
