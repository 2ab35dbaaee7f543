"""How much is simulated, and how a network is trained on it."""

import math
from dataclasses import dataclass

import torch

from side.errors import choice, integer, number

_LEAST_SURVEYS, _MOST_CURVES = 32, 1_000_000
"""There are at least so many simulations for each normal Ia, up to so many light curves in all. A large survey
needs that many, because an error of the network that all SNe share grows against the posterior's width."""


@dataclass(frozen=True)
class Schedule:
    """The `training` block of conf/train.yaml explains each option."""

    budget: float = 1.0
    light_curves: int = 24_000
    surveys: int | None = None
    validation: float = 0.1
    batch_surveys: int = 32
    batch_supernovae: int = 32
    steps_per_epoch: int | None = None
    learning_rate: float = 1e-3
    optimiser: str = "adam"
    schedule: str = "cosine"
    patience: int = 6
    scouting: float = 0.12
    least_gain: float = 0.0
    device: str = "cpu"
    mean_score: float = 1.0

    def __post_init__(self) -> None:
        for key in ("light_curves", "surveys", "batch_surveys", "batch_supernovae", "steps_per_epoch", "patience"):
            if (value := getattr(self, key)) is not None or key not in ("surveys", "steps_per_epoch"):
                object.__setattr__(self, key, integer(f"training.{key}", value, 2 if key == "batch_surveys" else 1))
        number("training.budget", self.budget, 1e-6)
        choice("training.device", self.device, ["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
        number("training.validation", self.validation, 1e-6, 1)
        number("training.scouting", self.scouting, 1e-6, 1)
        number("training.mean_score", self.mean_score, 0)
        number("training.least_gain", self.least_gain, 0)
        number("training.learning_rate", self.learning_rate, 0, 10)
        choice("training.optimiser", self.optimiser, ("muon", "adam"))
        choice("training.schedule", self.schedule, ("cosine", "paper"))

    def final_surveys(self, supernovae: int, normal: int | None = None) -> float:
        """How many surveys of this size the final round simulates, if about so many of their objects are normal Ia."""
        curves = max(self.light_curves, min(_LEAST_SURVEYS * (supernovae if normal is None else normal), _MOST_CURVES))
        return self.budget * (self.surveys or curves / supernovae)

    def score_curves(self, supernovae: int, normal: int | None = None) -> float:
        """The most light curves that measure the mean score: a multiple of the final round's."""
        return self.mean_score * self.final_surveys(supernovae, normal) * supernovae

    def rate(self, step: int, steps_per_epoch: int, epochs: int) -> float:
        """The learning rate at a step."""
        if self.schedule == "paper":
            return self.learning_rate / 1.5 ** (step // steps_per_epoch // 10)
        done = step / (steps_per_epoch * epochs)
        return self.learning_rate * min(1, (done + 1e-3) / 0.03) * (1 + math.cos(math.pi * done)) / 2
