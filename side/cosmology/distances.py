"""Distances at redshift nodes, as a normal likelihood for other codes, and the files that those codes read."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from side.effects.distance_nodes import PRIOR_WIDTH
from side.errors import SideError
from side.files import write, write_json

NAME = "distances"
_APPARENT = -19.3
"""CosmoSIS takes apparent magnitudes, and samples the absolute one. Adding this puts that where its users expect it."""


@dataclass(frozen=True)
class Distances:
    """The likelihood of the distance modulus at some redshifts.

    Attributes:
        z: Cosmological redshifts, shape (nodes,). The heliocentric ones are taken to be the same.
        modulus: Shape (nodes,), mag.
        parts: The covariance that each part of the error budget gives, shape (nodes, nodes), mag².
        absolute: Calibrators set their scale. Otherwise a constant may be added to them all.
    """

    z: np.ndarray
    modulus: np.ndarray
    parts: dict[str, np.ndarray]
    absolute: bool = False

    @classmethod
    def of(cls, z: np.ndarray, fiducial: np.ndarray, mean: np.ndarray, parts: dict[str, np.ndarray]) -> "Distances":
        """From the posterior mean of the nodes' residuals, and its covariance in parts. The prior is divided out."""
        posterior = np.sum(list(parts.values()), 0)
        variances, axes = np.linalg.eigh(posterior)
        if variances[-1] > 0.5 * PRIOR_WIDTH**2:
            raise SideError(
                f"The SNe hardly measure the distance at z = {z[np.abs(axes[:, -1]).argmax()]:g}. Give fewer nodes, all"
                " within the survey's redshifts."
            )
        gain = 1 / (1 - variances / PRIOR_WIDTH**2)
        stretch = axes * np.sqrt(gain) @ axes.T
        return cls(z, fiducial + axes * gain @ axes.T @ mean, {k: stretch @ v @ stretch for k, v in parts.items()})

    @property
    def covariance(self) -> np.ndarray:
        return np.sum(list(self.parts.values()), 0)

    @property
    def scale_error(self) -> float:
        """The error of the best-measured mean of all the nodes, mag."""
        return float(np.linalg.inv(self.covariance).sum() ** -0.5)

    @property
    def shape_errors(self) -> np.ndarray:
        """Each node's error about the best-measured mean of them all, which is the error that matters. In mag."""
        return np.sqrt(self.covariance.diagonal() - self.scale_error**2)

    def chi_square(self, modulus: np.ndarray) -> float:
        """About a model's distances, with a free constant. It has one degree of freedom fewer than there are nodes."""
        precision, residual = np.linalg.inv(self.covariance), self.modulus - modulus
        return float(residual @ precision @ residual - (precision @ residual).sum() ** 2 / precision.sum())

    def save(self, folder: Path, blind: bool = False) -> None:
        """Write the files that docs/cosmology.md lists."""
        from astropy.io import fits

        rows = [
            f"{'BLIND_' * blind}node{number:02d} {z:.6f} {z:.6f} {mu:.6f} {z:.6f} {mu + _APPARENT:.6f}"
            for number, (z, mu) in enumerate(zip(self.z, self.modulus, strict=True), 1)
        ]
        write(folder / f"{NAME}.txt", "\n".join(["name zcmb zHEL mb zHD m_b_corr", *rows, ""]))
        for end, matrix in {"": self.covariance, **{f"_{k.lower()}": v for k, v in self.parts.items()}}.items():
            write(folder / f"{NAME}{end}.cov", "\n".join([str(len(matrix)), *(f"{v:.12e}" for v in matrix.flat), ""]))
        keys = {"name": "side" + " (blind)" * blind, "data_file": f"{NAME}.txt", "mag_covmat_file": f"{NAME}.cov"}
        keys |= {"absolute_scale": "T"} if self.absolute else {}
        write(folder / f"{NAME}.dataset", "".join(f"{key} = {value}\n" for key, value in keys.items()))

        image = np.block([[np.zeros((1, 1)), self.z[None]], [self.modulus[:, None], np.linalg.inv(self.covariance)]])
        content, first = io.BytesIO(), fits.PrimaryHDU(image)
        first.header.update(BLIND=blind, ABSOLUTE=self.absolute)
        fits.HDUList([first, *(fits.ImageHDU(v, name=k.upper()) for k, v in self.parts.items())]).writeto(content)
        write(folder / f"{NAME}.fits", content.getvalue())
        parts = {label: part.tolist() for label, part in self.parts.items()}
        found = {"z": self.z.tolist(), "mu": self.modulus.tolist(), "parts": parts, "blind": blind}
        write_json(folder / f"{NAME}.json", found | {"absolute": self.absolute})
