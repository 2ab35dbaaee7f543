"""Plain SALT fits of x0, x1, c and the date of peak, as the table that SNANA's light-curve fitter writes.

They have no dust and no priors, as the field's other codes expect. The colour dispersion is marginalised.
"""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats

from side.files import write
from side.fitting.population import KnownPopulation
from side.priors.parameters import INTRINSIC_COLOUR, REFERENCE_ALPHA, REFERENCE_BETA
from side.simulator.coordinates import DUST
from side.simulator.salt import Salt
from side.summaries.gauss_newton import GaussNewton
from side.summaries.summariser import Summariser
from side.survey import Survey
from side.survey.lightcurve import FLUX_PER_MAG, SPEED_OF_LIGHT
from side.survey.overrides import SURVEY_IDS

_MB_OF_X0 = 10.635
"""SNANA's mB is -2.5 log10 x0 plus this."""
_NO_DUST, _ANY_COLOUR, _ANY_STRETCH = 1e-3, 0.5, 2.0
"""The deviations of the priors that steady the search. They are divided out of the result."""
_UNKNOWN = -9


def salt_fits(known: KnownPopulation, survey: Survey) -> dict[str, Any]:
    """The columns of a FITRES table, by SNANA's names. A value that is not known is -9."""
    simulator, population = known.on(survey)
    model, summariser = simulator.settings.model, Summariser(simulator, population)
    assert isinstance(model, Salt)
    coordinates, mean, width = summariser.coordinates, summariser.mean.clone(), summariser.width.clone()
    dust = [coordinates.column(name) for name in DUST]
    mean[dust], width[dust] = 0.0, _NO_DUST
    width[coordinates.column(INTRINSIC_COLOUR)], width[coordinates.column("theta1")] = _ANY_COLOUR, _ANY_STRETCH
    summariser.fitter = GaussNewton(coordinates, mean, width)
    summary = summariser(torch.tensor(survey.points("flux"), dtype=torch.float32)[None])[0]
    failed, names = summary.failed.numpy(), coordinates.before_dust
    normal = summary.blanked(summary.failed).normal
    design, target = normal.design[..., : len(names)].double().numpy(), normal.target.double().numpy()
    covariance = np.linalg.pinv(design.mT @ design, hermitian=True)
    best = (covariance @ design.mT @ target[..., None])[..., 0]

    # mB, x1, c and Δt are linear in the coordinates.
    rows: list[dict[str, float]] = [
        {"delta_M": 1, "theta1": -REFERENCE_ALPHA, INTRINSIC_COLOUR: REFERENCE_BETA},
        {"theta1": 1},
    ]
    rows += [{INTRINSIC_COLOUR: 1}, {"delta_t": 1}]
    change = np.array([[row.get(name, 0) for name in names] for row in rows])
    (m_b, x1, c, delta_t), covariance = change @ best.T, change @ covariance @ change.T
    m_b = m_b + model.m0 + simulator.modulus - float(model.snana_offset) + _MB_OF_X0
    x0, errors = 10 ** (-0.4 * (m_b - _MB_OF_X0)), np.sqrt(covariance.diagonal(axis1=1, axis2=2)).T
    dilation, degrees = 1 + survey.each("z"), summariser.counts - len(names)
    of_epsilon = summary.best[:, coordinates.unit_normals].square().sum(-1).numpy()
    chi_square = summary.rms_residual.numpy() ** 2 * summariser.counts + of_epsilon
    fitted = {
        "PKMJD": survey.each("peak_mjd") + (delta_t + (summariser.delta_t or 0)) * dilation,
        "PKMJDERR": errors[3] * dilation,
        **{"x1": x1, "x1ERR": errors[1], "c": c, "cERR": errors[2], "mB": m_b, "mBERR": errors[0]},
        **{"x0": x0, "x0ERR": FLUX_PER_MAG * x0 * errors[0], "COV_x1_c": covariance[:, 1, 2]},
        "COV_x1_x0": -FLUX_PER_MAG * x0 * covariance[:, 0, 1],
        "COV_c_x0": -FLUX_PER_MAG * x0 * covariance[:, 0, 2],
        **{"NDOF": degrees, "FITCHI2": chi_square, "FITPROB": stats.chi2.sf(chi_square, degrees)},
    }
    numbers = _facts(survey) | {"ERRFLAG_FIT": failed.astype(int)}
    numbers |= {name: np.where(failed, _UNKNOWN, values) for name, values in fitted.items()}
    return {"CID": survey.snids} | {name: np.nan_to_num(values, nan=_UNKNOWN) for name, values in numbers.items()}


def _facts(survey: Survey) -> dict[str, np.ndarray]:
    z_c, z_cmb = survey.each("z_c"), survey.each("z_cmb")
    labels = (curve.survey.upper().rstrip(")").rpartition("(")[2] for curve in survey.curves)
    return {
        "IDSURVEY": np.array([SURVEY_IDS.get(label, _UNKNOWN) for label in labels]),
        "zHEL": survey.each("z"),
        "zCMB": np.where(np.isnan(z_cmb), z_c, z_cmb),
        "zHD": z_c,
        "zHDERR": np.hypot(survey.each("z_err"), survey.velocity_scatter / SPEED_OF_LIGHT),
        "MWEBV": survey.each("mwebv"),
        "HOST_LOGMASS": survey.each("host_logmass"),
    }


def write_fitres(path: Path, columns: dict[str, Any]) -> None:
    """Write the result of `salt_fits`. The format has no quotes, so a space in a name becomes an underscore."""
    names = ["_".join(snid.split()) for snid in columns["CID"]]
    rows = zip(names, *(columns[key].tolist() for key in list(columns)[1:]), strict=True)
    lines = [f"SN: {name} {' '.join(f'{value:.9g}' for value in values)}" for name, *values in rows]
    write(path, "\n".join([f"VARNAMES: {' '.join(columns)}", *lines, ""]))
