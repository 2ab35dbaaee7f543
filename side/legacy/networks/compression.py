"""Each SN's light curve as a few numbers: linear estimates of its parameters from log fluxes.

The model is almost linear in asinh(flux / 2σ), θ1, δM, A_V, Δt and the colour term A_V (1/R_V - 1/3). So these
estimates are nearly sufficient. `side.legacy.regression` fits them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from side.files import read_arrays, write_arrays
from side.simulator.parts import Span
from side.survey import Survey
from side.tensors import asinh

_CACHED = 2**18
"""Fluxes that stay in the processor's cache."""
PIVOT_R_V = 3.0
DIRECT_NARROWING = 4.0
"""A global that acts on fluxes is estimated under a prior this much narrower than its own, so nearly as a score."""
_REFERENCE = {"theta1": (0, 1), "delta_M": (0, 0.1), "A_V": (0.4, 1), "R_V": (0, 0.15), "delta_t": (0, 10)}


@dataclass(frozen=True)
class Observation:
    """Data as a network takes them.

    Attributes:
        summary: Compressed light curves, shape (surveys, SNe, targets).
        index: Which of the survey's SNe these are.
        log_flux: asinh(flux / 2σ) at every point, shape (surveys, points), if the embedding needs it.
        grey: The mean δM that was taken out of `summary`, shape (surveys, SNe), if any was.
    """

    summary: Tensor
    index: Tensor | slice
    log_flux: Tensor | None = None
    grey: Tensor | None = None

    def survey(self, row: int) -> "Observation":
        """One of the surveys."""
        return self.surveys(slice(row, row + 1))

    def surveys(self, rows: slice) -> "Observation":
        return Observation(self.summary[rows], self.index, None if self.log_flux is None else self.log_flux[rows])

    @classmethod
    def join(cls, parts: Sequence["Observation"]) -> "Observation":
        """Whole surveys, from their parts in order."""
        points = [part.log_flux for part in parts if part.log_flux is not None]
        return cls(
            torch.cat([part.summary for part in parts], 1), slice(None), torch.cat(points, 1) if points else None
        )


def reference_prior(names: Sequence[str], sigma_mu: Tensor) -> tuple[Tensor, Tensor]:
    """Means (locals,) and deviations (SNe, locals) of the normal prior under which estimates are posterior means.

    With it, they mean the same for every SN.
    """
    mean, width = torch.tensor([_REFERENCE[name] for name in names], dtype=torch.float64).T
    return mean, width + torch.tensor([name == "delta_M" for name in names]) * sigma_mu[:, None]


def targets_of(values: Mapping[str, Tensor], names: Sequence[str]) -> Tensor:
    """What the compression estimates, stacked in the last dimension. Under `R_V` stands the colour term."""
    colour = values["A_V"] * (1 / values["R_V"] - 1 / PIVOT_R_V)
    targets = (colour if name == "R_V" else values[name] for name in names)
    return torch.stack([target.reshape(len(colour), -1).expand_as(colour) for target in targets], -1)


class Compression(nn.Module):
    """A fixed linear map for each SN.

    Attributes:
        names: The targets.
        scale: 1 / 2σ, shape (points,).
        weight: Shape (points, targets).
        bias: Shape (SNe, targets).
        covariance: Of the estimates' errors near the data that they were fitted for, (SNe, targets, targets).
        centre: The estimates of those data, shape (SNe, targets).
        reach: The deviations of the region around `centre` that the fit covered.
    """

    scale: Tensor
    weight: Tensor
    bias: Tensor
    covariance: Tensor
    centre: Tensor
    reach: Tensor

    def __init__(self, names: Sequence[str], slices: Sequence[slice], **tensors: Tensor) -> None:
        super().__init__()
        self.names, self.slices = list(names), slices
        for key in ("scale", "weight", "bias", "covariance", "centre", "reach"):
            self.register_buffer(key, tensors[key].float(), persistent=False)

    @property
    def deviation(self) -> Tensor:
        return self.covariance.diagonal(dim1=-2, dim2=-1).sqrt()

    def part(self, span: Span) -> "Compression":
        """The map of some of the SNe."""
        tensors = {
            key: tensor[span.points if key in ("scale", "weight") else span.supernovae]
            for key, tensor in self.named_buffers()
        }
        return Compression(self.names, span.within(self.slices), **tensors)

    @torch.no_grad()
    def forward(self, flux: Tensor, keep_points: bool = False) -> Observation:
        """Compress measured FLUXCAL of shape (surveys, points)."""
        summary = flux.new_empty(len(self.slices), len(flux), len(self.names))
        step = max(_CACHED * len(self.slices) // flux.numel(), 1)
        for first in range(0, len(self.slices), step):
            slices = self.slices[first : first + step]
            columns, sizes = slice(slices[0].start, slices[-1].stop), [rows.stop - rows.start for rows in slices]
            curves, weights = (
                asinh(flux[:, columns] * self.scale[columns]).split(sizes, 1),
                self.weight[columns].split(sizes),
            )
            for curve, weight, out in zip(curves, weights, summary[first : first + step], strict=True):
                torch.mm(curve, weight, out=out)
        log_flux = asinh(flux * self.scale) if keep_points else None
        return Observation(summary.transpose(0, 1).contiguous().add_(self.bias), slice(None), log_flux)

    def save(self, path: Path, windows: Tensor | None) -> None:
        """Store the map, with the windows of Δt that it was fitted in."""
        tensors = dict(self.named_buffers()) | ({} if windows is None else {"windows": windows})
        write_arrays(path, {key: tensor.numpy() for key, tensor in tensors.items()}, names=self.names)

    @classmethod
    def open(cls, path: Path, survey: Survey) -> tuple["Compression", Tensor | None]:
        arrays, facts = read_arrays(path)
        tensors = {key: torch.from_numpy(array) for key, array in arrays.items()}
        windows = tensors.pop("windows", None)
        return cls(facts["names"], survey.slices, **tensors), windows
