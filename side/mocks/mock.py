"""Mock photometry of known truth on a survey's cadence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from side.effects.cosmology import COSMOLOGICAL
from side.errors import SideError, integer, interval, number, suggest
from side.mocks.floor import with_floor
from side.mocks.redshifts import with_hosts
from side.mocks.surveys import Surveys, is_plain
from side.priors import Population
from side.seeds import seeded
from side.simulator.simulator import SurveySimulator
from side.summaries.summariser import Summariser
from side.survey import Survey

TABLE_1 = {"tau": 0.329, "sigma_0": 0.088, "mu_R": 3.0, "sigma_R": 0.5}


@dataclass(frozen=True)
class Mock:
    """How to replace a survey's photometry.

    Attributes:
        truth: The free globals' values. One without a value is drawn from its prior, and a fixed one keeps its own.
        delta_t: A free Δt is drawn within these bounds, rest-frame days, unless the priors have windows for it.
    """

    enabled: bool = True
    seed: int = 0
    truth: Mapping[str, float] = field(default_factory=lambda: dict(TABLE_1))
    delta_t: Sequence[float] = (-5.0, 5.0)

    def observe(self, simulator: SurveySimulator, population: Population) -> Survey:
        """Draw the mock, and make it the simulator's survey."""
        if simulator.settings.blind is not None:  # the sky itself is not blinded
            simulator.observe(
                self.observe(simulator.settings.blinded(None).bind(simulator.survey, simulator.effects), population)
            )
            return simulator.survey
        truth = self._truth(population)
        if "delta_t" in population.local_names and population.windows is None:
            ends = torch.tensor(interval("mock.delta_t", self.delta_t))
            population = population.truncated(windows=ends[:, None].expand(2, population.size))
        cadence = with_floor(simulator, population)
        simulator.observe(cadence)
        with seeded("mock", integer("mock.seed", self.seed, 0)):
            values = population.sample(1, truth)
            if is_plain(cadence, population):
                exact = simulator.check_finite(simulator.noiseless(values))
                flux = simulator.check_finite(simulator.noise_at(values)(exact))
            else:
                surveys = Surveys(Summariser(simulator, population), population)
                exact, flux, drawn = surveys({name: values[name] for name in population.globals}, 1)
                values |= drawn
        if not simulator.noise.exact_likelihood:
            cadence = cadence.with_points(flux_err=simulator.noise.variance(exact)[0].sqrt().double().numpy())
        known = {
            name: values[name][0].double().numpy()
            for name in (*population.globals, *population.locals, *population.switches)
        }
        survey = replace(cadence.with_points(flux=flux[0].double().numpy()), truth=known)
        simulator.survey = survey = replace(survey, curves=tuple(simulator.noise.record(survey)))
        return survey

    def observe_hosts(self, survey: Survey, population: Population) -> Survey:
        """The result of `observe`, with each redshift that has no spectrum replaced by its host's. Bind it anew."""
        # The true redshifts are the cadence's own, and were not drawn from any density.
        truth = {k: v for k, v in (survey.truth or {}).items() if not k.startswith("z_density_")}
        free = {name: torch.tensor([float(truth[name])]) for name in population.globals if name in truth}
        with seeded("mock hosts", self.seed):
            return with_hosts(replace(survey, truth=truth), population, free)

    def _truth(self, population: Population) -> dict[str, torch.Tensor]:
        for name in self.truth.keys() - {
            *population.globals,
            *population.fixed,
            *TABLE_1,
            "contamination",
            "contamination_broad",
            "contamination_hydrogen",
            *COSMOLOGICAL,
        }:
            raise SideError(f"mock.truth.{name} is not a global parameter. {suggest(name, population.globals)}")
        lowest = {name: 1e-6 if population.limits(name)[0] >= 0 else -np.inf for name in population.globals}
        truth = {name: value for effect in population.effects for name, value in effect.mock_truth.items()} | {
            **self.truth
        }
        values = {name: number(f"mock.truth.{name}", truth[name], low) for name, low in lowest.items() if name in truth}
        return {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
