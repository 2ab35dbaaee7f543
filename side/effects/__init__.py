"""What the paper leaves out: calibration, host mass, cosmology. Each is an `Effect`, and they compose."""

from side.effects.calibration import Calibration, MilkyWay
from side.effects.cosmology import Cosmology, PeculiarVelocities
from side.effects.host_mass import MassSplit, MassStep
from side.priors.effect import Effect, Restriction

__all__ = [
    "Calibration",
    "Cosmology",
    "Effect",
    "MassSplit",
    "MassStep",
    "MilkyWay",
    "PeculiarVelocities",
    "Restriction",
]
