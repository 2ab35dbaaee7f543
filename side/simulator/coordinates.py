"""The names and the order of the numbers that describe one light curve.

A fit works in the coordinates u = (θ1, Δt, δM, A_V, c). They are the SN's locals, except that the colour term
c = A_V (1/R_V - 1/3) takes the place of R_V. Magnitudes are almost linear in u, even where A_V passes through zero. A
model with an intrinsic colour has that too, before δM.

A fit's parameters are ε's unit normals, then the effects' nuisances, then u. A design matrix has one column for each
of those, then one for each shared offset x, and a last one for the data.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from side.priors.parameters import INTRINSIC_COLOUR, PIVOT_R_V

COLOUR = "colour"
DUST = ("A_V", COLOUR)
"""The coordinates of the dust. They come last, because they are integrated together, after the other coordinates."""
_ORDER = ("theta1", "delta_t", INTRINSIC_COLOUR, "delta_M", *DUST)


def colour_term(a_v: Tensor, r_v: Tensor) -> Tensor:
    """c in mag: how much redder the dust makes an SN than it would at the pivot's R_V."""
    return a_v * (1 / r_v - 1 / PIVOT_R_V)


@dataclass(frozen=True)
class Coordinates:
    """Says where each named number lies, so that no other code counts columns.

    Attributes:
        names: The coordinates u, in order.
        epsilon_size: How many unit normals ε has.
        nuisance_size: How many unit normals the effects give each SN.
        shared_size: How many shared offsets there are.
    """

    names: tuple[str, ...]
    epsilon_size: int = 0
    nuisance_size: int = 0
    shared_size: int = 0

    @classmethod
    def of(
        cls, free_timing: bool, epsilon_size: int, nuisance_size: int, shared_size: int, coloured: bool = False
    ) -> "Coordinates":
        """Δt is a coordinate only if it is free. The others of table 1 always are, so that a refit can free them."""
        wanted = {"delta_t": free_timing, INTRINSIC_COLOUR: coloured}
        names = tuple(name for name in _ORDER if wanted.get(name, True))
        return cls(names, epsilon_size, nuisance_size, shared_size)

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    @property
    def local_names(self) -> tuple[str, ...]:
        """The local that each coordinate stands for."""
        return tuple("R_V" if name == COLOUR else name for name in self.names)

    @property
    def before_dust(self) -> tuple[str, ...]:
        """The coordinates that are integrated as normals."""
        return tuple(name for name in self.names if name not in DUST)

    def place(self, name: str) -> int:
        """A coordinate's position within u."""
        return self.names.index(name)

    def column(self, name: str) -> int:
        """A coordinate's position among a fit's parameters, and in a design matrix."""
        return self.u.start + self.place(name)

    @property
    def epsilon(self) -> slice:
        return slice(0, self.epsilon_size)

    @property
    def nuisances(self) -> slice:
        return slice(self.epsilon_size, self.epsilon_size + self.nuisance_size)

    @property
    def unit_normals(self) -> slice:
        """ε and the nuisances together, which the simulator takes as `epsilon`."""
        return slice(0, self.nuisances.stop)

    @property
    def u(self) -> slice:
        return slice(self.nuisances.stop, self.nuisances.stop + len(self))

    @property
    def parameter_count(self) -> int:
        return self.u.stop

    @property
    def shared(self) -> slice:
        return slice(self.u.stop, self.u.stop + self.shared_size)

    def named(self, u: Tensor) -> dict[str, Tensor]:
        """Each coordinate by name, from u of shape (..., coordinates)."""
        return dict(zip(self.names, u.unbind(-1), strict=True))

    def named_locals(self, values: Tensor) -> dict[str, Tensor]:
        """Each local by name, from a tensor in the order of u that has R_V in the place of c."""
        return dict(zip(self.local_names, values.unbind(-1), strict=True))

    def from_locals(self, values: Mapping[str, Tensor]) -> Tensor:
        """u of shape (..., coordinates), from the locals by name."""
        named = {**values, COLOUR: colour_term(values["A_V"], values["R_V"])}
        return torch.stack([named[name] for name in self.names], -1)
