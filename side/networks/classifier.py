"""The classifier of normal Ia against contaminants. It learns the ratio between their evidences,

    C(d) = ln p(d | Ia, q) - ln p(d | other)

for one broad reference population q of Ia. Any other population Θ then follows from the SN's own evidence Z, as
C(d) + ln Z(Θ) - ln Z(q). The network gives only the part of C that is not known in advance. The known part is ln Z(q)
and a penalty on a huge χ², so that C keeps falling far from every Ia, where nothing was simulated.

Real photometry misses the model by more than its errors. Each survey's excess of χ² is therefore measured, and its
simulated Ia get the same. Every real SN would otherwise be taken for a contaminant.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Exponential, Normal

from side.files import read_arrays, reading, write_arrays
from side.integrals.evidence import Integrand, log_evidence
from side.integrals.normal import Factor, Quadratic
from side.networks.layers import MLP
from side.priors.distributions import Truncated
from side.summaries.estimates import estimate
from side.summaries.summariser import Summariser
from side.summaries.summary import NormalLikelihood, Summary
from side.survey import Survey

FILE = "classes.safetensors"
HOPELESS = -150.0
"""At this value of C, no population could make an object a Ia."""
_PENALISED = 6.0
"""The normal deviate of χ² beyond which the penalty starts, since the network has seen hardly any Ia there."""
_INPUT_LIMIT = 6.0
"""Inputs are held within this many deviations of their mean among the simulated Ia."""


def reference_population(summariser: Summariser) -> dict[str, Distribution]:
    """The prior of each local in q, which is wider than any population of normal Ia."""
    coordinates = summariser.coordinates
    priors: dict[str, Distribution] = {
        "theta1": Normal(0.0, 1.3),
        "delta_M": Normal(0.0, 0.4),
        "A_V": Exponential(2.0),
        "R_V": Truncated(Normal(3.0, 2.5), torch.tensor(1.2)),
    }
    if "delta_t" in coordinates:
        column = coordinates.column("delta_t")
        priors["delta_t"] = Normal(summariser.mean[column].float(), summariser.width[column].float())
    return {name: priors[name] for name in coordinates.local_names}


def log_reference(summariser: Summariser, normal: NormalLikelihood, tilt: Tensor | None = None) -> Tensor:
    """ln Z(q), with the shared offsets where the summary holds them. `tilt` has shape (..., 2)."""
    coordinates, priors = summariser.coordinates, reference_population(summariser)
    factors = {k: Factor(priors[k].mean.double(), priors[k].stddev.double().square()) for k in coordinates.before_dust}
    quadratic = Quadratic.of(coordinates.names, normal.design, normal.target)
    return log_evidence(Integrand(quadratic, factors, priors, None if tilt is None else tilt.movedim(-1, 0)))


class ClassInputs(NamedTuple):
    """What the classifier is given.

    Attributes:
        features: The network's inputs, shape (..., features).
        known: The part of C that needs no network, shape (...).
    """

    features: Tensor
    known: Tensor


class ChiSquare(NamedTuple):
    """Each light curve's χ² at its best fit, in two parts, and its degrees of freedom. Shapes are (surveys, SNe)."""

    of_points: Tensor
    of_epsilon: Tensor
    degrees: Tensor

    @classmethod
    def of(cls, summariser: Summariser, summary: Summary) -> ChiSquare:
        coordinates = summariser.coordinates
        points = torch.from_numpy(summariser.counts).float().expand(len(summary.best), -1)
        of_epsilon = summary.best[..., coordinates.unit_normals].square().sum(-1)
        return cls(summary.rms_residual.square() * points, of_epsilon, (points - len(coordinates) + 1).clamp(min=1))


def class_inputs(summariser: Summariser, summary: Summary, excess: Tensor) -> ClassInputs:
    """The inputs for some surveys' summaries, given each SN's `Classifier.excess`."""
    of_points, of_epsilon, degrees = ChiSquare.of(summariser, summary)
    level, spread = excess.T
    cube_root = ((of_points + of_epsilon) / degrees / level.exp()) ** (1 / 3)  # nearly normal (Wilson & Hilferty 1931)
    deviate = (cube_root - 1 + 2 / (9 * degrees)) / (2 / (9 * degrees) + spread.square() / 9).sqrt()

    failed = summary.failed
    summary, width = summary.blanked(failed), summariser.width[summariser.coordinates.u]
    log_volume = (summary.normal.design.diagonal(dim1=-2, dim2=-1).square() + width**-2).log().sum(-1) / 2
    known = log_reference(summariser, summary.normal) + log_volume - (deviate - _PENALISED).clamp(min=0).square() / 2
    known = known.float().nan_to_num(-torch.inf).masked_fill(failed, -torch.inf).clamp(min=2 * HOPELESS)

    means, others = estimate(summary, summariser)[1].tensor_split([len(width)], -1)
    misfit = [(deviate / 3).asinh(), of_epsilon.log1p(), (of_points / degrees).log1p(), level, spread]
    features = torch.cat(
        [(means / width.float()).asinh(), others, torch.stack(torch.broadcast_tensors(*misfit), -1)], -1
    )
    return ClassInputs(features.nan_to_num(0, 0, 0), known)  # only a failed fit has a NaN, and it is hopeless already


class ClassRatio(nn.Module):
    """The network that gives C. `centre` and `spread` whiten its inputs."""

    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.head = MLP(inputs, 96, 3, 1, skip=True)
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("spread", torch.ones(inputs))

    def forward(self, features: Tensor, known: Tensor) -> Tensor:
        return known + self.head(((features - self.centre) / self.spread).clamp(-_INPUT_LIMIT, _INPUT_LIMIT))[..., 0]


@dataclass(frozen=True)
class Classifier:
    """A trained classifier for the objects of one survey.

    Attributes:
        excess: The mean and deviation of ln(χ² / what the model expects) in each SN's survey, shape (SNe, 2).
        temperature: The factor on the network's C that calibrates it on simulations which it was not trained on.
    """

    network: ClassRatio
    excess: Tensor
    temperature: float = 1.0

    @torch.no_grad()
    def __call__(self, summariser: Summariser, summary: Summary) -> Tensor:
        """C, shape (surveys, SNe)."""
        ratio = self.network(*class_inputs(summariser, summary, self.excess))
        return (self.temperature * ratio).where(ratio > HOPELESS, ratio)

    def save(self, folder: Path, survey: Survey) -> None:
        arrays = {key: tensor.numpy() for key, tensor in self.network.state_dict().items()}
        write_arrays(
            folder / FILE, arrays | {"excess": self.excess.numpy()}, snids=survey.snids, temperature=self.temperature
        )

    @classmethod
    def open(cls, folder: Path, survey: Survey) -> Classifier:
        """The classifier in a run's folder, for the SNe that it was trained on or for some of them."""
        arrays, facts = read_arrays(folder / FILE)
        with reading(folder / FILE):
            places = {snid: place for place, snid in enumerate(facts["snids"])}
            excess = arrays["excess"][np.array([places[snid] for snid in survey.snids])]
            network = ClassRatio(len(arrays["centre"]))
            network.load_state_dict({key: torch.from_numpy(arrays[key]) for key in network.state_dict()})
        return cls(network.eval(), torch.from_numpy(excess), float(facts.get("temperature", 1.0)))
