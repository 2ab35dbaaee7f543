"""Baryon acoustic oscillations from DESI's second data release (DESI Collaboration 2025, arXiv:2503.14738).

They measure distances in units of the sound horizon r_d. With h r_d free, no physics of the early universe is needed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from side.effects.cosmology import comoving_distance, conformal_rate, expansion_of
from side.priors.effect import Effect
from side.survey import Survey
from side.survey.download import fetch
from side.survey.lightcurve import SPEED_OF_LIGHT

DATASET = "desi_bao_dr2"

_TRANSVERSE_POWER = {"DM_over_rs": 1.0, "DH_over_rs": 0.0, "DV_over_rs": 2 / 3}
"""Each measured distance is D_M to this power, times D_H to the rest. D_V has a further factor of z^⅓."""


class Bao(Effect):
    """Multiplies the posterior by DESI's likelihood, and adds the global `h_rd` in Mpc.

    Args:
        h_rd: The prior of h times the sound horizon, Mpc.
    """

    describes_survey = True
    needs = {"omega_m": "effects=[bao] constrains a cosmology. Use effects=[cosmology,bao]."}
    z: Tensor
    measured: Tensor
    power: Tensor
    factor: Tensor
    whitening: Tensor

    def __init__(self, h_rd: Any = "Uniform(80, 120)") -> None:
        super().__init__()
        self.h_rd = h_rd

    def prepare(self, survey: Survey) -> None:
        covariance, table = sorted(fetch(DATASET))
        rows = np.genfromtxt(table, dtype=str)
        z, measured = rows[:, :2].astype(float).T
        power = np.array([_TRANSVERSE_POWER[kind] for kind in rows[:, 2]])
        self.keep(z=z, measured=measured, power=power, factor=np.where(rows[:, 2] == "DV_over_rs", np.cbrt(z), 1.0))
        self.keep(whitening=np.linalg.inv(np.linalg.cholesky(np.loadtxt(covariance))))
        warning = "The BAO distances are DESI's real ones, although the SNe are a mock."
        if not survey.points("flux").any() and warning not in survey.journal.warnings:
            survey.journal.warnings.append(warning)

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {"h_rd": self.h_rd}

    def log_likelihood(self, values: Mapping[str, Tensor]) -> Tensor:
        z, expansion = self.z.double(), expansion_of(values)
        transverse, radial = comoving_distance(z, *expansion), conformal_rate(z.log1p(), *expansion) / (1 + z)
        distance = self.factor * transverse**self.power * radial ** (1 - self.power)
        residual = distance * SPEED_OF_LIGHT / (100 * values["h_rd"]) - self.measured
        return -(residual @ self.whitening.double().T).square().sum(-1) / 2
