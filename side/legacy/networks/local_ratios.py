"""Estimators of each SN's own parameters, one marginal at a time.

Values and losses have shape (surveys, SNe, locals).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.special import ndtr, ndtri

from side.errors import integer
from side.legacy.networks.layout import Context, Layout
from side.networks.layers import MLP, join, paper_mlp, whitening
from side.tensors import asinh

Criterion = Callable[[Tensor, Tensor], Tensor]


class LocalMixture(nn.Module):
    """r(λ, d_s | Θ) = q(λ | d_s, Θ) / p(λ | Θ), where q is a mixture of normals cut to the prior's support.

    This ratio is normalised by construction. So the contrastive loss with infinitely many negatives is -ln q up to
    a constant, and no negatives need be drawn, even for an SN far out in the prior's tail. Averaging q over the
    globals' posterior gives p(λ | all of the data).
    """

    conditional = True
    """The network is given the globals, and needs nothing from the other SNe."""
    deviation: Tensor
    coupling: Tensor
    measured: Tensor
    prior_mean: Tensor
    prior_spread: Tensor

    def __init__(
        self,
        layout: Layout,
        embedded: int,
        code: int,
        survey_code: int,
        width: int = 96,
        depth: int = 3,
        components: int = 2,
    ) -> None:
        super().__init__()
        names, self.components = layout.local_names, integer("network.local_ratio.components", components)
        self.columns = [layout.compression.names.index(name) for name in names]
        self.mlp = MLP(embedded + 3 * len(names), width, depth, 3 * len(names) * self.components)
        self.register_buffer("deviation", layout.compression.deviation[:, self.columns], persistent=False)
        self.a_v = names.index("A_V") if "A_V" in names else None
        column = self.columns[self.a_v or 0]
        coupling = layout.compression.covariance[:, self.columns, column] / layout.compression.deviation[:, [column]]
        self.register_buffer("coupling", coupling, persistent=False)
        self.register_buffer("measured", torch.tensor([name != "R_V" for name in names]), persistent=False)
        self.register_buffer("prior_mean", torch.zeros(2 * len(names)))
        self.register_buffer("prior_spread", torch.ones(2 * len(names)))

    def whiten(self, values: Tensor, prior: Tensor) -> None:
        """Take the whitening from a sample of the training set."""
        self.prior_mean, self.prior_spread = whitening(self._describe(prior).flatten(0, -2))

    @staticmethod
    def _describe(prior: Tensor) -> Tensor:
        return torch.cat([asinh(prior[0]), (prior[1] + 0.05).log()], -1)

    def _first_guess(self, context: Context) -> tuple[Tensor, Tensor]:
        """What the network corrects: the compression's estimate and error, or the prior's where that is narrower."""
        centre, spread, low, high = context.prior
        estimate, noise = context.summary[..., self.columns], self.deviation[context.index]
        if self.a_v is not None:  # an estimate below A_V's edge must move up, and takes the correlated ones with it
            own = slice(self.a_v, self.a_v + 1)
            below = ((low - estimate) / noise)[..., own].clamp(-6, 6)
            lift = (-below.square() / 2).exp() / math.sqrt(2 * math.pi) / (torch.erfc(below / math.sqrt(2)) / 2)
            coupling = self.coupling[context.index]
            estimate = estimate + lift * coupling
            noise = (noise.square() - (lift * (lift - below)).clamp(0, 0.97) * coupling.square()).sqrt()
        trust = self.measured * (spread / noise / 2).clamp(max=1)
        return torch.lerp(centre, estimate, trust).clamp(low, high), spread.minimum(noise).where(self.measured, spread)

    def _mixture(self, context: Context) -> tuple[Tensor, ...]:
        """Each component's log weight, mean and deviation, and its normal CDF at the two ends of the support."""
        centre, spread, low, high = context.prior
        guess, unit = self._first_guess(context)
        described = (self._describe(context.prior) - self.prior_mean) / self.prior_spread
        output = self.mlp(join([context.embedded, described, ((guess - low) / unit / 3).tanh()]))
        logit, shift, stretch = output.unflatten(-1, (3, -1, self.components)).unbind(-3)
        mean = guess[..., None] + unit[..., None] * shift * (1 + 0.3 * shift.abs())
        deviation = unit[..., None] * (stretch.clamp(-6, 8) + torch.linspace(0, 0.4, self.components).to(mean)).exp()
        below, above = (ndtr(((end[..., None] - mean) / deviation).clamp(-6, 6)) for end in (low, high))
        return logit.log_softmax(-1), mean, deviation, below, above

    def loss(self, context: Context, values: Tensor, criterion: Criterion) -> Tensor:
        weight, mean, deviation, below, above = self._mixture(context)
        distance = ((values[..., None] - mean) / deviation).clamp(-1e4, 1e4)
        log_q = weight - distance.square() / 2 - (deviation * (above - below).clamp(min=1e-4)).log()
        log_q = log_q.logsumexp(-1) + context.prior[1].log() + 0.5  # measured from a normal as wide as the prior
        return -log_q

    def sample(self, context: Context, candidates: Tensor) -> Tensor:
        """One draw for each draw of the globals in the context."""
        weight, *parts = self._mixture(context)
        chosen = (weight.exp().cumsum(-1)[..., :-1] < torch.rand_like(weight[..., :1])).sum(-1, keepdim=True)
        mean, deviation, below, above = (part.gather(-1, chosen)[..., 0] for part in parts)
        normal = ndtri(torch.lerp(below, above, torch.rand_like(mean)).clamp(1e-7, 1 - 1e-7))
        return (mean + deviation * normal).clamp(context.prior[2], context.prior[3])


class LocalClassifier(nn.Module):
    """For each local, a classifier of the parameter, S, d_s and (z, A_MW), shared by all SNe (table 2)."""

    conditional = False
    facts: Tensor
    mean: Tensor
    deviation: Tensor

    def __init__(
        self, layout: Layout, embedded: int, code: int, survey_code: int, width: int = 128, features: int = 16
    ) -> None:
        super().__init__()
        names, facts = layout.local_names, layout.each("z", "mwebv")
        self.parameters_in = nn.ModuleList(paper_mlp(1, width, 1, features) for _ in names)
        self.survey_in = nn.ModuleList(paper_mlp(survey_code, width, 1, features) for _ in names)
        self.classifiers = nn.ModuleList(paper_mlp(2 * features + code + 2, width, 3, 1) for _ in names)
        mean, deviation = whitening(facts)
        self.register_buffer("facts", (facts - mean) / deviation, persistent=False)
        self.register_buffer("mean", torch.zeros(len(layout.survey), len(names)))
        self.register_buffer("deviation", torch.ones(len(layout.survey), len(names)))
        self.windowed = [name == "delta_t" for name in names]

    def whiten(self, values: Tensor, prior: Tensor) -> None:
        """Take the whitening from a sample of the training set. Each SN's Δt has a window of its own."""
        own, shared = whitening(asinh(values)), whitening(asinh(values).flatten(0, 1))
        windowed = torch.tensor(self.windowed)
        self.mean, self.deviation = (a.where(windowed, b) for a, b in zip(own, shared, strict=True))

    def forward(self, context: Context, values: Tensor) -> Tensor:
        """ln r at values of shape (..., surveys, SNe, locals)."""
        assert context.survey_code is not None
        scaled = (asinh(values) - self.mean[context.index]) / self.deviation[context.index]
        rest = [context.code, self.facts[context.index]]
        parts = enumerate(zip(self.parameters_in, self.survey_in, self.classifiers, strict=True))
        logits = [
            last(join([own(scaled[..., [i]]), other(context.survey_code), *rest])) for i, (own, other, last) in parts
        ]
        return torch.cat(logits, -1)

    def loss(self, context: Context, values: Tensor, criterion: Criterion) -> Tensor:
        logits = self(context, torch.stack([values, values.roll(1, 0)])).movedim(0, -1)
        return criterion(logits, torch.tensor([1.0, 0.0]).to(logits))

    def sample(self, context: Context, candidates: Tensor) -> Tensor:
        """Resample draws from the prior by their ratios."""
        weight = self(context, candidates).nan_to_num(-math.inf).softmax(0).flatten(1).T
        chosen = torch.multinomial(weight, len(candidates), replacement=True).T
        return candidates.gather(0, chosen.reshape(candidates.shape))
