"""A sampler's checks on itself, which ArviZ computes, and the warnings that follow when they fail."""

from dataclasses import dataclass

import numpy as np

FEWEST_EFFECTIVE = 200
"""With fewer effective draws, a posterior's mean is uncertain by more than 0.07 of its deviation."""
MOST_R_HAT = 1.01
"""The limit that Vehtari et al. (2021) recommend."""
MOST_PARETO_K = 0.7
"""Above this, importance weights are too heavy-tailed for their averages to converge (Vehtari et al. 2024)."""
_MOST_DIVERGENT = 0.005
"""The share of transitions that may diverge. Below it, any region that the chains miss holds little of the mass."""
_NOT_MIXED = 99.0
"""Stands for the R-hat of chains that never moved, and the Pareto k of one draw with all the weight."""


@dataclass(frozen=True)
class SamplerReport:
    """How far a posterior's draws can be trusted. Each figure is the worst over the globals, or None if it does not
    apply.

    Attributes:
        effective_draws: How many independent draws they are worth.
        r_hat: For chains, the rank-normalised split R-hat. It is 1 when the chains agree.
        divergences: For chains, how many transitions diverged after the warm-up.
        pareto_k: For importance sampling, the shape of the weights' upper tail.
        draws: How many draws there are.
    """

    effective_draws: float
    r_hat: float | None = None
    divergences: int | None = None
    pareto_k: float | None = None
    draws: int = 0

    @classmethod
    def of_weights(cls, weights: np.ndarray) -> "SamplerReport":
        """For normalised importance weights, shape (draws,)."""
        from arviz_stats.base import array_stats

        effective = float(1 / np.square(weights).sum())
        try:
            with np.errstate(all="ignore"):
                k = float(array_stats.pareto_khat(weights[None] / weights.max(), r_eff=1, tail="right"))
        except ValueError:  # the tail's weights are all equal, or too few
            k = 0.0
        if not np.isfinite(k):  # most of the tail is tied: at the top if the weights are even, or else at zero
            k = 0.0 if effective > len(weights) / 2 else _NOT_MIXED
        return cls(effective, pareto_k=k, draws=len(weights))

    @classmethod
    def of_chains(cls, draws: np.ndarray, divergences: int) -> "SamplerReport":
        """For draws of shape (globals, chains, steps)."""
        from arviz_stats.base import array_stats

        with np.errstate(all="ignore"):
            effective = np.nan_to_num(array_stats.ess(draws)).min()
            r_hat = np.nan_to_num(array_stats.rhat(draws), nan=_NOT_MIXED, posinf=_NOT_MIXED).max()
        return cls(float(effective), min(float(r_hat), _NOT_MIXED), divergences, draws=draws[0].size)

    def faults(self, least_effective: float = FEWEST_EFFECTIVE, most_r_hat: float = MOST_R_HAT) -> list[str]:
        """A phrase for each check that fails."""
        found = []
        if self.effective_draws < least_effective:
            found.append(f"the draws are worth only {self.effective_draws:.0f} independent ones")
        if self.r_hat is not None and self.r_hat > most_r_hat:
            found.append(f"R-hat is {self.r_hat:.3f}, where it should be below {most_r_hat:g}")
        if self.divergences is not None and self.divergences > _MOST_DIVERGENT * self.draws:
            found.append(f"{self.divergences} of {self.draws} transitions diverged")
        if self.pareto_k is not None and self.pareto_k > MOST_PARETO_K:
            found.append(f"the weights' Pareto k is {self.pareto_k:.2f}, where it should be below {MOST_PARETO_K}")
        return found

    def warnings(self) -> list[str]:
        if not (faults := self.faults()):
            return []
        return [
            f"The sampler has not converged: {'; '.join(faults)}. Do not quote this posterior. It may have several"
            " modes or a sharp edge, so fix the globals that the data hardly constrain, or narrow their priors."
        ]
