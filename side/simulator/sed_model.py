"""What the simulator needs of a model of the SN's spectrum. BayeSN is one, SALT another, and a user may add more.

    Φ(t, λ) = [T0(t, λ) + θ1 T1(t, λ)] · 10^(-0.4 [m0 + δM + K(t, λ) + c (β₀ + CL(λ))])

T0 and T1 are templates. K is a spline over a grid of knots, whose values are linear in θ1 and in the unit normals ε. CL
is the colour law of the intrinsic colour c. From these parts `side.simulator.forward` makes the fluxes, and
`side.simulator.derivatives` their Jacobian by the coordinates that `side.simulator.coordinates` names.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import CubicSpline

from side.priors.effect import Effect, Knots

_B, _V = 4302.57, 5428.55
"""The wavelengths at which SALT's colour law is 0 and -1, Å."""
_SALT2_LAW = (-0.47364, 0.780336, -0.469881, 0.0842865)
"""The colour law of SALT2 as Brout et al. (2022) trained it. It is a polynomial from 2800 to 7000 Å."""
_SALT2_REACH = (2000.0, 9200.0)


def salt_colour_law(wavelength: np.ndarray, coefficients: Sequence[float], ends: Sequence[float]) -> np.ndarray:
    """SALT's CL(λ) in mag: a polynomial between two wavelengths, and its tangents beyond them (Guy et al. 2010)."""
    law = -Polynomial([0.0, 1 - sum(coefficients), *coefficients])
    x, (low, high) = (wavelength - _B) / (_V - _B), (np.array(ends) - _B) / (_V - _B)
    within = x.clip(low, high)
    return law(within) + law.deriv()(within) * (x - within)


class SedModel(ABC):
    """A model of the spectrum. A subclass gives the attributes, `templates` and `knot_matrix`.

    Attributes:
        m0: The magnitude that scales the templates to an SN at 10 pc.
        wavelengths: The knots in rest-frame Å, shape (L,). A band is used only if it lies within them.
        phases: The knots in rest-frame days, shape (T,).
        days: The templates' evenly spaced phases. Beyond them the templates stay constant.
        steps: The templates are interpolated linearly if this is 1. Otherwise each interval between `days` is cut into
            so many, by cubic convolution.
        trained: The rest wavelengths of its training, Å, if they are known.
        population: The population that it was trained with, as arguments of `Priors`.
    """

    m0: float
    wavelengths: np.ndarray
    phases: np.ndarray
    days: np.ndarray
    steps = 1
    trained: tuple[float, float] | None
    population: dict[str, float]

    @abstractmethod
    def templates(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """A fine grid from `low` to `high` Å, and T0 or both templates there, shape (1 or 2, days, grid).

        Each value is F_λ in erg/s/cm²/Å times the grid's step. Inferred redshifts ask for 1000 to 25000 Å.
        """

    @abstractmethod
    def knot_matrix(self) -> np.ndarray:
        """Maps (1, θ1, ε's unit normals) to the knots' values in mag. Shape (2 + normals, T, L)."""

    def colour_law(self, wavelength: np.ndarray) -> np.ndarray:
        """CL(λ). A model that has none of its own takes SALT2's, which is held constant beyond SALT2's wavelengths."""
        return salt_colour_law(wavelength.clip(*_SALT2_REACH), _SALT2_LAW, (2800, 7000))

    def relative_error(self, phase: np.ndarray, wavelength: np.ndarray) -> np.ndarray | None:
        """The model's own error at some points, as a share of the flux. `wavelength` is each band's rest centre."""
        return None

    def effects(self, published: bool = False) -> dict[str, Effect]:
        """The effects that its population always has. `published` fixes their globals, for fits of single SNe."""
        return {}

    def arrays(self) -> dict[str, np.ndarray]:
        """What a run stores of a packaged kind of model. A user's own is built again from the run's config."""
        return {}

    @property
    def wavelength_range(self) -> tuple[float, float]:
        return float(self.wavelengths[0]), float(self.wavelengths[-1])

    @property
    def spectral_range(self) -> tuple[float, float]:
        """The rest wavelengths over which a band is integrated, Å. They may reach beyond the knots."""
        return self.wavelength_range

    @property
    def epsilon_size(self) -> int:
        return len(self.knot_matrix()) - 2

    @property
    def knots(self) -> Knots:
        knots = Knots(self.phases, self.wavelengths)
        knots.mean_sed = self.mean_sed
        return knots

    def mean_sed(self, phases: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
        """The mean SN's spectrum less Hsiao's template, in mag. Shape (phases, wavelengths)."""
        in_phase = spline_basis(self.phases)(phases.clip(*self.phases[[0, -1]]))
        return in_phase @ self.knot_matrix()[0] @ self.in_wavelength(wavelengths).T

    def in_wavelength(self, wavelengths: np.ndarray) -> np.ndarray:
        """Each knot's spline at some wavelengths, along a new last axis. Beyond the knots they keep their values."""
        return spline_basis(self.wavelengths)(wavelengths.clip(*self.wavelength_range))

    def in_days(self, phases: np.ndarray) -> np.ndarray:
        """The weight of each of `days` in the templates at some phases, shape (phases, days)."""
        count = len(self.days)
        place = np.interp(phases, self.days, np.arange(count))[:, None]
        away = np.abs(place - np.arange(count))
        linear = (1 - away).clip(min=0)
        if self.steps == 1:
            return linear
        near, far = 1 + away**2 * (1.5 * away - 2.5), -0.5 * (away - 1) * (away - 2) ** 2  # Keys (1981)
        return np.where((place < 1) | (place > count - 2), linear, np.where(away < 1, near, far * (away < 2)))


def spline_basis(knots: np.ndarray) -> CubicSpline:
    """The natural splines that are 1 at one knot and 0 at the others, continued linearly beyond the ends."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    zero = np.zeros(len(knots))
    before, after = (np.stack([zero, zero, spline(end, 1), spline(end)])[:, None] for end in knots[[0, -1]])
    before[3] -= before[2]  # a piece's polynomial is centred on its left end, one unit before the first knot
    spline.extend(before, [knots[0] - 1])
    spline.extend(after, [knots[-1] + 1])
    return spline
