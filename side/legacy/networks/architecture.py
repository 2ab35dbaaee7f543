"""The older estimators' network as it is configured, and the choice between its two forms."""

from dataclasses import dataclass

from side.errors import SideError
from side.legacy.networks.layout import Layout
from side.legacy.networks.network import Network, Parts
from side.legacy.networks.offsets import OffsetNetwork
from side.legacy.shifts import Offsets


@dataclass(frozen=True)
class Architecture(Parts):
    """The network of `network=additive` and `network=paper`, from makers of its parts."""

    def build(self, layout: Layout, with_locals: bool = True, remove_offsets: bool = True) -> Network:
        """The network. It removes the population's offsets from the data, if its parts take SNe one by one."""
        try:
            if remove_offsets and (offsets := Offsets.of(layout.population)):
                network = OffsetNetwork(self, layout, offsets, with_locals)
                if network.separable:
                    return network
            return Network(self, layout, with_locals)
        except TypeError as error:
            raise SideError(f"The config's network cannot be built: {error}. Check its keys with --help.") from None
