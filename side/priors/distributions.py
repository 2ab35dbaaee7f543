"""Distributions named in config, and their truncation to an interval."""

import ast
import math
from collections.abc import Sequence
from typing import Any

import pyro.distributions as dist
import torch
from scipy.special import gammaincinv
from torch import Tensor
from torch.distributions import Distribution, constraints

from side.errors import SideError, suggest

FAMILIES = ("Cauchy", "Exponential", "Gamma", "HalfCauchy", "HalfNormal", "Laplace", "LogNormal", "Normal", "Uniform")
Bound = float | Tensor


def parse(key: str, text: str) -> Distribution:
    """A distribution from text such as `Normal(3, 0.5)`, with Pyro's argument names and order."""
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError("not a call")
        if call.func.id not in FAMILIES:
            raise SideError(f"{key}: unknown distribution {call.func.id}. {suggest(call.func.id, FAMILIES)}")

        def value(node: ast.expr) -> Tensor:
            return torch.tensor(float(ast.literal_eval(node)), dtype=torch.float64)

        named = {str(keyword.arg): value(keyword.value) for keyword in call.keywords}
        arguments, family = [value(node) for node in call.args], getattr(dist, call.func.id)
        family(*arguments, **named, validate_args=True)
        return family(*arguments, **named, validate_args=False)
    except (SyntaxError, ValueError, TypeError):
        raise SideError(
            f"{key}={text} is neither a number nor a valid distribution. Write, for example,"
            f" '{key}=\"Uniform(0.1, 1)\"' with low below high and every scale above zero."
        ) from None


def limits(distribution: Distribution) -> tuple[Bound, Bound]:
    """The ends of the support."""
    support = distribution.support
    return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)


def _open(bound: Bound) -> bool:
    return not isinstance(bound, Tensor) and math.isinf(bound)


def quantile(distribution: Distribution, probability: Tensor) -> Tensor:
    """The inverse CDF, by bisection where torch has no closed form."""
    if isinstance(distribution, torch.distributions.Gamma) and not probability.requires_grad:
        found = gammaincinv(distribution.concentration.detach().double().cpu().numpy(), probability.cpu().numpy())
        return torch.as_tensor(found).clamp(min=1e-30).to(probability) / distribution.rate
    try:
        return distribution.icdf(probability)
    except NotImplementedError:
        ends = (torch.as_tensor(end).to(probability).clamp(-1e30, 1e30).asinh() for end in limits(distribution))
        low, high = (end.expand_as(probability) for end in ends)
        for _ in range(64):
            middle = (low + high) / 2
            below = distribution.cdf(middle.sinh()) < probability
            low, high = middle.where(below, low), high.where(below, middle)
        value = high.detach().sinh()  # one Newton step changes nothing, and gives the value its gradient
        return value + (probability - probability.detach()) / distribution.log_prob(value).exp().clamp(min=1e-30)


def centre_and_spread(distribution: Distribution) -> tuple[Tensor, Tensor]:
    """The median and half of the central 68 %, which exist for every distribution."""
    shape = (3,) + (1,) * len(distribution.batch_shape)
    low, median, high = quantile(distribution, torch.tensor([0.1587, 0.5, 0.8413]).view(shape))
    return median, (high - low) / 2


class Truncated(dist.TorchDistribution):
    """A distribution cut to [low, high], with its shape kept there. Draws go through the inverse CDF."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, base: Distribution, low: Bound = -math.inf, high: Bound = math.inf) -> None:
        own = limits(base)

        def within(bound: Bound) -> Tensor:
            tensor = bound if isinstance(bound, Tensor) else torch.tensor(bound, dtype=torch.float64)
            return tensor.clamp(min=own[0]).clamp(max=own[1])

        self.base = base
        self.low, self.high = own[0] if _open(low) else within(low), own[1] if _open(high) else within(high)
        self.below = torch.zeros(()) if _open(low) else base.cdf(within(low))
        self.mass = (1.0 if _open(high) else base.cdf(within(high))) - self.below
        super().__init__(torch.broadcast_shapes(base.batch_shape, self.mass.shape), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        if _open(self.high):
            return constraints.real if _open(self.low) else constraints.greater_than_eq(self.low)
        return constraints.less_than(self.high) if _open(self.low) else constraints.interval(self.low, self.high)

    def cdf(self, value: Tensor) -> Tensor:
        return ((self.base.cdf(value.clamp(min=self.low).clamp(max=self.high)) - self.below) / self.mass).clamp(0, 1)

    def icdf(self, value: Tensor) -> Tensor:
        probability = self.below + value * self.mass
        tiny = torch.finfo(probability.dtype).eps
        return quantile(self.base, probability.clamp(tiny, 1 - tiny)).clamp(min=self.low).clamp(max=self.high)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return self.icdf(torch.rand((*sample_shape, *self.batch_shape), dtype=self.mass.dtype))

    def log_prob(self, value: Tensor) -> Tensor:
        outside = (value < self.low) | (value > self.high)
        return (self.base.log_prob(value) - self.mass.clamp(min=1e-30).log()).masked_fill(outside, -math.inf)


class SplitNormal(dist.TorchDistribution):
    """Two halves of normals that meet at `mode`. The upper has the deviation width × e^skew, and the lower / e^skew."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real

    def __init__(self, mode: Bound, width: Bound, skew: Tensor) -> None:
        self.centre, self.lower, self.upper = mode, width / skew.exp(), width * skew.exp()
        self.below = self.lower / (self.lower + self.upper)
        super().__init__((mode + self.lower).shape, validate_args=False)

    def _deviates(self, value: Tensor) -> Tensor:
        return (value - self.centre) / self.lower.where(value < self.centre, self.upper)

    def log_prob(self, value: Tensor) -> Tensor:
        return -self._deviates(value).square() / 2 - ((self.lower + self.upper) * math.sqrt(math.pi / 2)).log()

    def cdf(self, value: Tensor) -> Tensor:
        half = torch.special.ndtr(self._deviates(value)) - 0.5
        return self.below + 2 * half * self.below.where(half < 0, 1 - self.below)

    def icdf(self, value: Tensor) -> Tensor:
        low = value < self.below
        within = 0.5 + (value - self.below) / (2 * self.below.where(low, 1 - self.below))
        tiny = torch.finfo(within.dtype).eps
        return self.centre + torch.special.ndtri(within.clamp(tiny, 1 - tiny)) * self.lower.where(low, self.upper)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return self.icdf(torch.rand((*sample_shape, *self.batch_shape)))


class UnitNormals(dist.TorchDistribution):
    """Independent N(0, 1) variables. They are most of the model's draws, and `Normal` takes three passes for each."""

    arg_constraints: dict[str, Any] = {}
    support = dist.constraints.real_vector

    def __init__(self, size: int) -> None:
        super().__init__(event_shape=torch.Size([size]), validate_args=False)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return torch.randn((*sample_shape, *self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return -0.5 * (value.square().sum(-1) + value.shape[-1] * math.log(2 * math.pi))


class Quantiles:
    """The inverse CDFs of many priors at once. Each takes one place along the last axis.

    The normal, log-normal, half-normal and uniform ones share a few operations, however many there are.
    """

    def __init__(self, priors: Sequence[Truncated]) -> None:
        rows = [self._row(prior) for prior in priors]
        self._others = {place: prior for place, prior in enumerate(priors) if rows[place] is None}
        self._table = (
            torch.tensor(
                [[*(row or (0, 1, 0, 1)), float(p.low), float(p.high)] for row, p in zip(rows, priors, strict=True)],
                dtype=torch.float64,
            )
            .view(-1, 6)
            .T.contiguous()
        )
        self._uniform, self._logarithmic = (
            torch.tensor([isinstance(prior.base, family) for prior in priors], dtype=torch.bool)
            for family in (dist.Uniform, dist.LogNormal)
        )

    @staticmethod
    def _row(prior: Truncated) -> tuple[float, ...] | None:
        """The location and scale, and the standard distribution's mass below and within the bounds."""
        base, below, mass = prior.base, float(prior.below), float(prior.mass)
        if isinstance(base, dist.Uniform):
            return float(base.low), float(base.high - base.low), below, mass
        if isinstance(base, dist.HalfNormal):
            return 0.0, float(base.scale), (1 + below) / 2, mass / 2
        return (
            (float(base.loc), float(base.scale), below, mass)
            if isinstance(base, dist.Normal | dist.LogNormal)
            else None
        )

    def __call__(self, probability: Tensor) -> Tensor:
        (location, scale, below, mass, low, high), tiny = self._table, torch.finfo(torch.float64).eps
        standard = torch.addcmul(below, mass, probability.double()).clamp(tiny, 1 - tiny)
        found = torch.addcmul(location, scale, standard.where(self._uniform, torch.special.ndtri(standard)))
        found = (found * self._logarithmic).exp().where(self._logarithmic, found).clamp(low, high)
        for place, prior in self._others.items():
            found = found.select_scatter(prior.icdf(probability[..., place].double()), -1, place)
        return found
