"""The large-scale flows, which give nearby SNe correlated peculiar velocities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.effects.linear_theory import distances, modulus_per_velocity, velocity_covariance, velocity_variance
from side.effects.shared_distance import TYPICAL_ERROR, SharedDistance, farther
from side.errors import SideError, integer, is_number, listing, number
from side.priors.effect import Index, Restriction
from side.priors.priors import check_population
from side.survey import Survey
from side.survey.covariance import principal_modes

KEY = "priors.effects.velocity_field"
PLANCK_GROWTH = 0.43
"""fσ8 today in Planck's cosmology. The modes are those of this amplitude."""
_TYPICAL_SCATTER = 0.1
"""About σ0, mag. It only ranks the modes."""
_WEAKEST_IF_FIXED, _WEAKEST_IF_INFERRED = 0.4, 0.1
"""A mode whose variance is below this share of the noise's is left to the SNe's own errors. Weak modes hardly move a
mean distance, but together they say much of fσ8."""
_FACTOR_STEPS = 10
_NEAREST = 1500
"""The modes span at most so many SNe, since finding them takes the cube of that. The others are independent."""


def observed_redshifts(survey: Survey) -> np.ndarray:
    """Each SN's redshift in the frame of the CMB, before any model of the flows corrected it."""
    return np.where(np.isnan(z_cmb := survey.each("z_cmb")), survey.each("z_c"), z_cmb)


def leading_factors(covariance: np.ndarray, count: int) -> np.ndarray:
    """The leading principal factors M, for which M Mᵀ comes nearest to a covariance off its diagonal.

    The leading eigenvectors alone would overstate the correlations, since they also try to hold each SN's own variance.
    """
    modes, own = np.zeros((len(covariance), 0)), np.zeros(len(covariance))
    for _ in range(_FACTOR_STEPS * bool(count)):
        modes = principal_modes(covariance - np.diag(own))[:, :count]
        own = (covariance.diagonal() - np.square(modes).sum(1)).clip(min=0)
    return modes


class VelocityField(SharedDistance):
    """Peculiar velocities from linear theory, with the amplitude `fsigma8`. `survey.sigma_pec` is added to them.

    The field's modes are ranked by how well the SNe can see them. What the weak ones leave joins each SN's own error.
    A redshift that a model of the flows has corrected is taken back to `z_cmb`, or it would get the field twice.

    Args:
        fsigma8: Today's fσ8, or its prior.
        modes: The most modes that are kept.
    """

    prefix = "velocity"
    describes_survey = True
    uncorrected: Tensor
    own_variance: Tensor

    def __init__(self, fsigma8: Any = PLANCK_GROWTH, modes: int = 200) -> None:
        super().__init__()
        self.setting = number(f"{KEY}.fsigma8", fsigma8, 1e-3, 5) if is_number(fsigma8) else fsigma8
        self.most = integer(f"{KEY}.modes", modes, 0, _NEAREST)

    def find_modes(self, survey: Survey) -> np.ndarray:
        z, ra, dec = observed_redshifts(survey), survey.each("ra"), survey.each("dec")
        placed = ~survey.calibrators & ~survey.photometric
        if lacking := [survey.snids[s] for s in np.flatnonzero(placed & np.isnan(ra + dec))]:
            raise SideError(
                f"effects=[velocity_field] needs the coordinates of {listing(lacking)}. Give ra and dec in decimal"
                " degrees, in the files or in survey.overrides."
            )
        rows = np.flatnonzero(placed)[np.argsort(z[placed], kind="stable")[:_NEAREST]]
        noise = np.sqrt(survey.sigma_mu[rows] ** 2 + _TYPICAL_SCATTER**2 + TYPICAL_ERROR**2)
        scale = PLANCK_GROWTH * modulus_per_velocity(z[rows]) / noise
        whitened = velocity_covariance(z[rows], ra[rows], dec[rows]) * np.outer(scale, scale)
        weakest = _WEAKEST_IF_FIXED if is_number(self.setting) else _WEAKEST_IF_INFERRED
        found = np.zeros((len(survey), min(int((np.linalg.eigvalsh(whitened) > weakest).sum()), self.most)))
        found[rows] = noise[:, None] * leading_factors(whitened, found.shape[1])
        moved = np.abs(z - survey.each("z_c"))[placed] > 1e-5
        if moved.any():
            note = f"velocity_field takes {moved.sum()} flow-corrected redshifts back to the frame of the CMB"
            survey.journal.notes += [note] * (note not in survey.journal.notes)
        return found

    def prepare(self, survey: Survey) -> None:
        super().prepare(survey)
        z, moving = observed_redshifts(survey), ~survey.calibrators
        whole = velocity_variance(z) * (PLANCK_GROWTH * modulus_per_velocity(z)) ** 2
        self.keep(
            uncorrected=5 * np.log10(distances(z) / distances(survey.each("z_c"))) * (moving & ~survey.photometric),
            own_variance=(whole - self.modes.square().sum(-1).numpy()).clip(min=0) * moving,
        )

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        check_population(table, "delta_M", "velocity_field")
        return {"fsigma8": self.setting} | super().priors(table)

    def amplitude(self, given: Mapping[str, Tensor], index: Index) -> Tensor:
        return given["fsigma8"] / PLANCK_GROWTH

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        own = torch.square(self.amplitude(given, index)) * self.own_variance[index]
        found = farther(super().population(given, index) or given, self.uncorrected[index])
        return found | {"grey_variance": given.get("grey_variance", 0.0) + own}

    def restrictions(self) -> dict[str, Restriction]:
        return {"Planck's growth": Restriction({"fsigma8": PLANCK_GROWTH})}
