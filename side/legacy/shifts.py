"""The globals that only shift the data, as one vector x on which every shift depends linearly."""

import torch
from scipy.linalg import qr
from torch import Tensor

from side.priors.distributions import centre_and_spread
from side.priors.effect import Index
from side.priors.population import EVERY, Population

GREY_UNIT = 0.1
"""The rms change of the SNe's brightness, mag, for a unit step in x."""
_TOLERANCE = 2e-5
"""The largest error, mag, of a brightness that is interpolated from a few SNe's."""


def _described(population: Population, unit: Tensor) -> Tensor:
    """The centre and spread of each p(local | globals), shape (2, draws, SNe, locals)."""
    priors = population.conditionals(population.from_unit(unit[:, None])).values()
    shape = (len(unit), population.size)
    return torch.stack([torch.stack([v.float().expand(shape) for v in centre_and_spread(p)]) for p in priors], -1)


class Offsets:
    """x starts with the direct offsets, each from its prior's centre in units of its spread.

    The rest of x describes the mean δM of every SN. However that depends on its globals, such as Ωm and w, a few
    patterns over the SNe span it. So it is computed for as many SNe as there are patterns, and interpolated.

    Attributes:
        rest: The population without the offsets. Its δM is measured from that mean.
        others: The positions of its globals among all.
        grey_mean: Each SN's mean δM at x = 0, shape (SNe,).
        grey_slope: The change of the mean δM with x, shape (x, SNe).
        draws: Of x, from the prior.
    """

    def __init__(self, population: Population) -> None:
        self.population, names = population, list(population.globals)
        self._grey = [e for e in population.effects if set(e.pure_shifts) & set(population.offsets) - set(e.direct)]
        self.others = [i for i, name in enumerate(names) if name not in population.offsets]
        self.rest = rest = population.with_effects([e for e in population.effects if e not in self._grey])
        rest.globals = {names[i]: population.globals[names[i]] for i in self.others}
        rest.direct = []
        direct = [centre_and_spread(population.whole[name]) for name in population.direct]
        self.centre, self.spread = torch.tensor(direct).float().view(-1, 2).T

        unit = torch.quasirandom.SobolEngine(len(names), scramble=True, seed=0).draw(256)
        grey = self._exact_grey(self._values(unit), EVERY).double().expand(len(unit), population.size)
        self.grey_mean, grey = grey.mean(0).float(), grey - grey.mean(0)
        patterns = torch.linalg.svd(grey, full_matrices=False)[2]
        count = next(
            n
            for n in range(len(patterns) + 1)
            if (grey - grey @ patterns[:n].T @ patterns[:n]).abs().max() < _TOLERANCE
        )
        patterns = patterns[:count] * GREY_UNIT * population.size**0.5
        self._probes = torch.tensor(qr(patterns.numpy(), mode="r", pivoting=True)[1][:count] if count else []).long()
        self._from_probes = patterns[:, self._probes].inverse().float()
        self.grey_slope = torch.cat([torch.zeros(len(direct), population.size), patterns.float()])
        self.draws = self(unit)

    @property
    def has_grey(self) -> bool:
        return bool(self._grey)

    @classmethod
    def of(cls, population: Population) -> "Offsets | None":
        """The population's offsets, if it has some and its other effects do not depend on them."""
        if not population.offsets:
            return None
        offsets = cls(population)
        unit = torch.quasirandom.SobolEngine(len(population.globals), scramble=True, seed=1).draw(4)
        try:
            rest = _described(offsets.rest, unit[:, offsets.others])
        except KeyError:
            return None
        rest[0] += offsets.in_locals(offsets(unit), EVERY)
        return offsets if torch.allclose(rest, _described(population, unit), rtol=1e-3, atol=1e-3) else None

    def _values(self, unit: Tensor) -> dict[str, Tensor]:
        priors, offsets = self.population.globals.items(), self.population.offsets
        return {
            k: prior.icdf(unit[..., i, None].double()).float() for i, (k, prior) in enumerate(priors) if k in offsets
        }

    def _exact_grey(self, values: dict[str, Tensor], index: Index) -> Tensor:
        given = {name: torch.tensor(value) for name, value in self.population.fixed.items()} | values
        given["offset"] = given["distance"] = torch.zeros(())
        for effect in self._grey:
            given |= effect.population(given, index)
        return given["offset"]

    def __call__(self, unit: Tensor) -> Tensor:
        """x at unit coordinates of shape (..., globals)."""
        values = self._values(unit)
        parts = [(values[name] - self.centre[i]) / self.spread[i] for i, name in enumerate(self.population.direct)]
        if self._grey:
            parts.append((self._exact_grey(values, self._probes) - self.grey_mean[self._probes]) @ self._from_probes)
        return torch.cat(parts, -1)

    def in_locals(self, x: Tensor, index: Index) -> Tensor:
        """What x adds to the locals of `rest`, shape (..., SNe, locals)."""
        grey = self.grey_mean[index] + x @ self.grey_slope[:, index]
        return grey[..., None] * torch.tensor([name == "delta_M" for name in self.population.local_names])
