"""The covariance of line-of-sight peculiar velocities in linear theory (Górski 1988).

At two points r apart, the velocities' covariance is Ψ∥(r) along the line between them, and Ψ⊥(r) across it:

    Ψ⊥ = (f H0)² / (2 π²) ∫ P(k) j1(kr) / kr dk,      Ψ∥ = (f H0)² / (2 π²) ∫ P(k) j0(kr) dk - 2 Ψ⊥

P is CAMB's linear power spectrum for Planck's cosmology. Lengths are in Mpc/h, so H0 is 100. Everything here is for
fσ8 = 1 today, and so is to be multiplied by (fσ8)².
"""

from functools import cache

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import hyp2f1, spherical_jn

from side.effects.cosmology import comoving_distance, conformal_rate
from side.survey.lightcurve import SPEED_OF_LIGHT

_PLANCK = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "ns": 0.9649}
"""Planck Collaboration (2020)."""
OMEGA_M = 0.315
WAVENUMBERS = np.geomspace(1e-4, 1.0, 4000)
"""In h/Mpc. Motions on smaller scales are not linear, and are left to `survey.sigma_pec`."""
_SEPARATIONS = np.append(0, np.geomspace(0.3, 1500, 200))
"""Where Ψ is tabulated, Mpc/h. Beyond the last it is below 0.1 % of its peak, and is taken as 0."""
_HUBBLE_DISTANCE = SPEED_OF_LIGHT / 100


@cache
def power_spectrum() -> np.ndarray:
    """Today's linear P(k) / σ8² at `WAVENUMBERS`, (Mpc/h)³."""
    import camb

    camb.config.ThreadNum = 1  # worker processes are forked later, which a pool of threads would not survive
    settings = camb.set_params(**_PLANCK, WantCls=False, redshifts=[0.0], kmax=2.0)
    found = camb.get_results(settings)
    return found.get_matter_power_interpolator(nonlinear=False).P(0.0, WAVENUMBERS) / found.get_sigma8_0() ** 2


@cache
def _correlations() -> CubicSpline:
    """Ψ∥ and Ψ⊥ against the separation, (km/s)²."""
    x = (_SEPARATIONS[:, None] * WAVENUMBERS).clip(min=1e-6)
    across = spherical_jn(1, x) / x
    kernels = np.stack([spherical_jn(0, x) - 2 * across, across])
    found = 100**2 / (2 * np.pi**2) * np.trapezoid(kernels * power_spectrum(), WAVENUMBERS)
    return CubicSpline(_SEPARATIONS, found, axis=1)


def distances(z: np.ndarray) -> np.ndarray:
    """Comoving distances, Mpc/h."""
    return _HUBBLE_DISTANCE * comoving_distance(torch.from_numpy(z), OMEGA_M, -1.0).numpy()


def _conformal_hubble(z: np.ndarray) -> np.ndarray:
    """a H / H0."""
    return 1 / conformal_rate(torch.from_numpy(np.log1p(z)), OMEGA_M, -1.0).numpy()


def growth_of_velocities(z: np.ndarray) -> np.ndarray:
    """The size of the velocities at each redshift, relative to today's. It goes as a H dD / d ln a."""

    def growth(a: np.ndarray) -> np.ndarray:
        return a * hyp2f1(1 / 3, 1, 11 / 6, a**3 * (1 - 1 / OMEGA_M))

    a, step = np.append(1.0, 1 / (1 + z)), 1e-3
    rate = growth(a * (1 + step)) - growth(a * (1 - step))
    return _conformal_hubble(z) * rate[1:] / rate[0]


def velocity_variance(z: np.ndarray) -> np.ndarray:
    """The diagonal of `velocity_covariance`."""
    return _correlations()(0.0)[0] * growth_of_velocities(z) ** 2


def velocity_covariance(z: np.ndarray, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """The covariance of some SNe's line-of-sight velocities, shape (SNe, SNe), (km/s)². Angles are in degrees."""
    ra, dec, r = np.radians(ra), np.radians(dec), distances(z)
    direction = np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], -1)
    cosine, first = direction @ direction.T, r[:, None]
    squared = (first**2 + r**2 - 2 * first * r * cosine).clip(min=1e-6)
    apart = np.sqrt(squared)
    along, across = _correlations()(apart.clip(max=_SEPARATIONS[-1])) * (apart < _SEPARATIONS[-1])
    found = across * cosine + (along - across) * (first - r * cosine) * (first * cosine - r) / squared
    return found * np.outer(*[growth_of_velocities(z)] * 2)


def modulus_per_velocity(z: np.ndarray) -> np.ndarray:
    """The change of distance modulus at a fixed observed redshift for each km/s of recession (Hui & Greene 2006)."""
    return 5 / np.log(10) / SPEED_OF_LIGHT * (1 - _HUBBLE_DISTANCE / (_conformal_hubble(z) * distances(z)))
