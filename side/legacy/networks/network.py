"""The whole network, and the configured recipe that builds it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from side.legacy.networks.compression import Observation
from side.legacy.networks.global_ratios import Correction
from side.legacy.networks.layout import Context, Layout
from side.legacy.shifts import Offsets

Part = Callable[..., Any]


@dataclass(frozen=True)
class Parts:
    """Makers of each part, as Hydra's `_partial_` gives them. docs/recipes.md lists what each is called with.

    Attributes:
        loss: One of `side.legacy.losses`.
    """

    embedding: Part
    head: Part
    summariser: Part
    global_ratio: Part
    local_ratio: Part
    loss: Any


class Network(nn.Module):
    """data → embedding → head → d_s → summariser → S → ratios."""

    offsets: Offsets | None = None
    """Those that it removes from the data."""

    def __init__(self, parts: Parts, layout: Layout, with_locals: bool) -> None:
        super().__init__()
        self.layout, self.criterion = layout, parts.loss
        self.embedding = parts.embedding(layout)
        self.head = parts.head(self.embedding.outputs)
        self.summariser = parts.summariser(layout, self.head.outputs)
        self.global_ratio = parts.global_ratio(layout, self.summariser.outputs)
        self.correction = Correction(layout)
        sizes = (self.embedding.outputs, self.head.outputs, self.summariser.outputs)
        self.local_ratio = parts.local_ratio(layout, *sizes) if with_locals and layout.local_names else None

    @property
    def additive(self) -> bool:
        """Whether the log ratio is a sum over SNe."""
        return self.summariser.additive and self.global_ratio.linear

    @property
    def separable(self) -> bool:
        """Whether a batch may hold just some of a survey's SNe."""
        alone = self.local_ratio is None or self.local_ratio.conditional
        return self.additive and alone and not self.embedding.needs_points

    @property
    def learns_direct(self) -> bool:
        """Whether it must learn how some globals act on the fluxes. That rules out soft labels."""
        return bool(self.layout.population.direct) and self.offsets is None

    @property
    def deep_parts(self) -> list[nn.Module]:
        """Those whose matrices Muon trains."""
        return [self.head, self.global_ratio]

    def whiten(self, data: Observation, batch: Mapping[str, Tensor]) -> None:
        """Show a sample of the training set to the parts that whiten their inputs."""
        if hasattr(self.embedding, "whiten"):
            self.embedding.whiten(data)
        if hasattr(self.local_ratio, "whiten"):
            self.local_ratio.whiten(batch["locals"], batch["prior"])  # type: ignore[union-attr]

    def encode(self, data: Observation) -> tuple[Tensor, Tensor]:
        """The embedding's output and d_s."""
        embedded = self.embedding(data)
        return embedded, self.head(embedded)

    def log_ratio(self, survey_code: Tensor, unit: Tensor) -> Tensor:
        """ln r of the globals for S of shape (surveys, features), at unit coordinates (surveys, draws, globals)."""
        return self.correction(self.global_ratio(survey_code, unit).sum(-2), unit)

    def losses(self, data: Observation, batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The global loss for a whole survey, and the mean local loss. `Batches` describes the batch."""
        embedded, code = self.encode(data)
        unit, survey_code = batch["unit"], None if self.separable else self.summariser(code)
        weight = batch.get("weight", unit.new_ones(len(unit), 1, 1))
        if self.additive:
            logits = self.global_ratio(self.summariser.terms(code), unit)[..., 0, :]
            truth = batch.get("labels", torch.eye(len(unit), device=unit.device)[:, None])
            losses = {"global": (self.criterion(logits, truth)[..., None] * weight).mean() * len(self.layout.survey)}
        else:
            count = min(1 + self.criterion.negatives, len(unit))
            logits = self.global_ratio(survey_code, torch.stack([unit.roll(k, 0) for k in range(count)], 1))
            losses = {"global": self.criterion(logits, torch.eye(count, device=unit.device)[0]).sum(-1).mean()}
        if self.local_ratio is not None:
            rows = slice(len(unit) // 2 + 1 if self.separable else None)  # locals need fewer examples
            shared = None if survey_code is None else survey_code[:, None]
            context = Context(
                data.summary[rows], embedded[rows], code[rows], shared, data.index, batch["prior"][:, rows]
            )
            local = self.local_ratio.loss(context, batch["locals"][rows], self.criterion)
            losses["local"] = (local * weight[rows]).sum(-1).mean()
        return losses
