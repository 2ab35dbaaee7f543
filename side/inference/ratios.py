"""All that the posterior needs of the photometry: each SN's ratio, and what the rules and the classifier say of it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from side.networks.classifier import HOPELESS, Classifier, log_reference
from side.networks.ratio import LocalRatio
from side.summaries.errors import ErrorTerms
from side.summaries.estimates import Estimates, estimate
from side.summaries.measures import RuleMeasures
from side.summaries.summariser import Summariser
from side.summaries.summary import NormalLikelihood, Summary, zero_where
from side.tensors import Tensors
from side.threads import in_threads

_NETWORK_BATCH = 2**15
"""Light curves per forward pass of the network, which bounds its memory."""
NEVER = -1e4
"""The log odds of an object that cannot be a Ia."""


@dataclass(frozen=True)
class Ratios(Tensors):
    """The ratios of every SN in some surveys. Each tensor's shape starts with (surveys, SNe).

    Attributes:
        normal: The normal part of each ratio, after the network's correction.
        tilt: The coefficients of the ratio's own term in R_V, shape (..., 2). None for the plain normal.
        estimates: The plain normal's estimates of the coordinates.
        rules: What the rules of selection measure. None if the selection is not modelled.
        log_odds: ln p(d | Ia, Θ) - ln p(d | other), less the SN's ln Z(Θ). None if there are no contaminants.
        families: ln of the evidence of each family of contaminants, over that of the mix which `log_odds` has as
            "other". Shape (..., families).
        errors: The likelihood of the flux errors, whose shapes have no axis of SNe. None if they are not inferred.
        real: Marks the surveys that go with the effects' other data, such as BAO. Shape (surveys,). None for
            simulations.
        weight: How much each object counts, shape (surveys, SNe). None if each counts once.
    """

    normal: NormalLikelihood
    tilt: Tensor | None
    estimates: Estimates
    rules: RuleMeasures | None = None
    log_odds: Tensor | None = None
    families: Tensor | None = None
    errors: ErrorTerms | None = None
    real: Tensor | None = None
    weight: Tensor | None = None

    @classmethod
    @torch.no_grad()
    def of(cls, summary: Summary, summariser: Summariser, network: LocalRatio | None) -> "Ratios":
        """The ratios of some summaries. Without a network, they are the plain normals."""
        surveys, supernovae = summary.best.shape[:2]
        step = max(_NETWORK_BATCH // surveys, 1)

        def part(start: int) -> Ratios:
            own = summary[:, start : start + step]
            estimates, features = estimate(own, summariser)
            normal = replace(own.normal, shared=None).map(Tensor.double)
            normal = replace(normal, shared=own.normal.shared)  # it is most of the memory, and needs fewer digits
            if network is None:
                return cls(normal, None, estimates)
            correction = network(features)
            return cls(correction.apply(normal), correction.tilt, estimates)

        return cls.join(in_threads(part, range(0, supernovae, step)), 1)

    def __len__(self) -> int:
        """The number of surveys."""
        return len(self.normal.design)

    def classified(self, classifier: Classifier, summariser: Summariser, summary: Summary) -> "Ratios":
        """With `log_odds`, from the same summary, so that both classes are judged at the same zero points."""
        ratio, families = classifier.parts(summariser, summary)
        reference = log_reference(summariser, self.normal, self.tilt)
        hopeless = (ratio <= HOPELESS) | ~(reference > 10 * HOPELESS) | summary.failed
        return replace(self, log_odds=(ratio - reference).masked_fill(hopeless, NEVER), families=families[..., 0])

    def without_hopeless(self) -> "Ratios":
        """With nothing measured of the objects that cannot be a Ia, whose own numbers may be of any size."""
        if self.log_odds is None or not (hopeless := self.log_odds == NEVER).any():
            return self
        estimates = self.estimates.map(lambda tensor: zero_where(hopeless, tensor))
        estimates = replace(estimates, error=estimates.error.where(~hopeless[..., None], 1.0))
        rules = self.rules and replace(
            self.rules.map(lambda tensor: zero_where(hopeless, tensor)),
            measures=self.rules.measures,
            spread=self.rules.spread,
        )
        tilt = None if self.tilt is None else zero_where(hopeless, self.tilt)
        return replace(self, normal=self.normal.blanked(hopeless), tilt=tilt, estimates=estimates, rules=rules)
