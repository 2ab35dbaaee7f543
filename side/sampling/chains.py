"""Hamiltonian Monte Carlo, for posteriors that importance sampling cannot reach.

All chains of all surveys move in step, so that one pass over the SNe serves them all. Pyro's NUTS takes one chain at a
time, and would spend most of its time in Python.

The integrator splits the posterior into a normal approximation, whose motion is an exact rotation, and the rest, which
gives the kicks (Shahbaba et al. 2014). Most of a large model's globals are shared offsets with nearly normal
posteriors, so they do not shorten the step, however many there are.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from side.progress import progress
from side.sampling.matching import matched_covariance, matrix_power
from side.sampling.report import SamplerReport
from side.sampling.ridge import Straightened, straightened
from side.sampling.target import Gaussian, Target

CHAINS = 8
"""Enough for R-hat to compare, and few enough that each is long and the warm-up is cheap."""
_WARM_UP = (20, 40, 20)
"""Transitions in each stage of the warm-up. The normal approximation is fitted anew between the stages."""
_DURATION = 1.15 * math.pi / 2
"""The mean angle of a trajectory. A quarter turn carries a normal posterior to an independent draw, and what is not
normal needs a little more."""
_ACCEPTANCE = 0.8
"""The mean probability of acceptance to which the step is tuned."""
_JITTER = 0.25
"""A trajectory's angle varies by up to this share, which avoids periodic orbits. With much more, a chain's distance
from the centre would change slowly, and R-hat watches that too."""
_PERSISTENCE = 0.5
"""The share of its momentum that a chain keeps between transitions, along the globals that may be far from normal. It
then crosses a long tail in one sweep, where it would otherwise take a random walk (Horowitz 1991)."""
_SHORT = 1 / 16
"""This share of the trajectories have steps of a quarter the size. They free a chain that is stuck in a narrow tail."""
_MOST_LEAPS = 40
"""Gradients in one transition."""
_DIVERGENT = 1000.0
"""A transition has diverged if its energy rises by this much, as in Stan."""


class Chains:
    """The state of every chain, and what has been tuned. Shapes start with (surveys, chains).

    Args:
        start: The chains' first places, in the target's coordinates.
    """

    def __init__(self, target: Straightened, normal: Gaussian, start: Tensor) -> None:
        self.target, self.x = target, start
        self._follow(normal)
        self.value, self.slope = target.log_posterior_with_slope(start)
        self.momentum = torch.randn_like(start)
        self.step = torch.full((len(start), 1, 1), _DURATION / 3, dtype=torch.float64)

    def _follow(self, normal: Gaussian) -> None:
        """Take a normal approximation, and find its whitened axes that move the globals without a normal prior."""
        marked = self.target.target.normal_prior
        self.normal, self._inverse = normal, normal.factor.inverse()
        self._curved = torch.linalg.qr(normal.factor.mT if marked is None else normal.factor[:, ~marked].mT).Q

    def _whitened(self, x: Tensor) -> Tensor:
        return (x - self.normal.mean) @ self._inverse.mT

    def advance(self) -> tuple[Tensor, Tensor]:
        """Make one transition. Returns each chain's probability of acceptance, and whether it diverged."""
        mean, factor = self.normal
        leaps = min(math.ceil(float((_DURATION / self.step).median()) * (1 - _JITTER / 2)), _MOST_LEAPS)
        length, is_short = torch.rand(2, *self.x.shape[:2], 1, dtype=self.x.dtype)
        angle = self.step.clamp(max=_DURATION / leaps) * (1 + _JITTER * (2 * length - 1))
        angle = angle * torch.where(is_short < _SHORT, _SHORT**0.5, 1)
        z, slope, fresh, axes = self._whitened(self.x), self.slope, torch.randn_like(self.x), self._curved
        kept = _PERSISTENCE * self.momentum + (math.sqrt(1 - _PERSISTENCE**2) - 1) * fresh
        momentum = first = fresh + kept @ axes @ axes.mT
        energy = momentum.square().sum(-1) / 2 - self.value
        for _ in range(leaps):
            momentum = momentum + angle / 2 * (slope @ factor + z)
            z, momentum = z * angle.cos() + momentum * angle.sin(), momentum * angle.cos() - z * angle.sin()
            x = mean + z @ factor.mT
            value, slope = self.target.log_posterior_with_slope(x)
            momentum = momentum + angle / 2 * (slope @ factor + z)
        rise = (momentum.square().sum(-1) / 2 - value - energy).nan_to_num(math.inf)
        chance = (-rise).clamp(max=0).exp()
        taken = torch.rand_like(chance) < chance
        self.x = x.where(taken[..., None], self.x)
        self.momentum = momentum.where(taken[..., None], -first)
        self.slope = slope.where(taken[..., None], self.slope)
        self.value = value.where(taken, self.value)
        return chance, rise > _DIVERGENT

    def warm_up(self, tick: Callable[[], object]) -> None:
        """Tune the step and the normal approximation."""
        for stage, length in enumerate(_WARM_UP, 1):
            places, slopes, steps = [], [], []
            for number in range(length):
                miss = self.advance()[0].mean(1)[:, None, None] - _ACCEPTANCE
                self.step = (self.step * (3 * miss / (number + 3) ** 0.5).exp()).clamp(max=_DURATION)
                places.append(self.x)
                slopes.append(self.slope)
                steps.append(self.step)
                tick()
            self.step = torch.stack(steps[length // 2 :]).log().mean(0).exp()
            if stage < len(_WARM_UP):
                self._refit(torch.cat(places[length // 5 :], 1), torch.cat(slopes[length // 5 :], 1))

    def _refit(self, x: Tensor, slope: Tensor) -> None:
        """Fit the normal anew to some draws, and to the posterior's gradients at them."""
        mean, factor = self.normal
        z, pull = self._whitened(x), slope @ factor
        covariance = matched_covariance(z, pull)
        centre = z.mean(1, keepdim=True) + pull.mean(1, keepdim=True) @ covariance
        self._follow(Gaussian(mean + centre @ factor.mT, factor @ matrix_power(covariance, 0.5)))


@torch.no_grad()
def run_chains(
    target: Target, normal: Gaussian, start: Tensor, effective: int, most_r_hat: float, longest: int, label: str = ""
) -> tuple[Tensor, list[SamplerReport]]:
    """Run the chains until they agree and are worth `effective` independent draws, or for `longest` transitions.

    Returns:
        The probits, shape (surveys, draws, globals), and a report for each survey.
    """
    straight = straightened(target, normal)
    chains, least = Chains(straight, normal, straight.from_probits(start)), math.ceil(effective / CHAINS)
    with progress(None, label and f"{label}, warming up", total=sum(_WARM_UP)) as bar:
        chains.warm_up(bar.update)
    kept: list[Tensor] = []
    divergences = torch.zeros(target.surveys, dtype=torch.long)
    # The chains run until they agree, so the bar has no end. It shows how far they are from agreeing.
    with progress(None, label and f"{label}, running {CHAINS} chains", unit=" steps") as bar:
        length = math.ceil(1.5 * least)
        while True:
            while len(kept) < length:
                divergences += chains.advance()[1].sum(1)
                kept.append(straight.probits(chains.x)[0])
                bar.update()
            draws = torch.stack(kept, -1).transpose(1, 2).numpy()
            reports = [SamplerReport.of_chains(*pair) for pair in zip(draws, divergences.tolist(), strict=True)]
            done = all(r.effective_draws >= effective and (r.r_hat or 0) <= most_r_hat for r in reports)
            if done or length >= longest:
                return torch.cat(kept, 1), reports
            length = min(length + least // 2 + 1, longest)
            worst, fewest = max(r.r_hat or 0 for r in reports), min(r.effective_draws for r in reports)
            news = f"R-hat {worst:.3f} of {most_r_hat:g}, {fewest:.0f} of {effective} effective draws"
            bar.set_postfix_str(f"extended, to {longest} steps at most: {news}", refresh=False)
