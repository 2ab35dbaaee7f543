"""What the paper leaves out. Each is an `Effect`, and they compose."""

from side.effects.bao import Bao
from side.effects.by_survey import SurveyPopulations
from side.effects.calibration import Calibration, MilkyWay
from side.effects.colour import Colour, Tripp
from side.effects.contaminants import Contaminants
from side.effects.cosmology import Cosmology, PeculiarVelocities
from side.effects.covariates import Covariates
from side.effects.distance_nodes import DistanceNodes
from side.effects.flux_errors import FluxErrors
from side.effects.host_mass import MassSplit, MassStep
from side.effects.ladder import Ladder
from side.effects.photo_z import PhotoZ
from side.effects.populations import ColourExcess, Drift, GammaDust, Lensing, Stretch, SurveyScatter
from side.effects.sed import Sed
from side.effects.shared_distance import SharedDistance
from side.effects.siblings import Siblings
from side.effects.two_populations import TwoPopulations
from side.effects.velocity_field import VelocityField
from side.priors.effect import Effect, Restriction

__all__ = [
    "Bao",
    "Calibration",
    "Colour",
    "ColourExcess",
    "Contaminants",
    "Cosmology",
    "Covariates",
    "DistanceNodes",
    "Drift",
    "Effect",
    "FluxErrors",
    "GammaDust",
    "Ladder",
    "Lensing",
    "MassSplit",
    "MassStep",
    "MilkyWay",
    "PeculiarVelocities",
    "PhotoZ",
    "Restriction",
    "Sed",
    "SharedDistance",
    "Siblings",
    "Stretch",
    "SurveyPopulations",
    "SurveyScatter",
    "Tripp",
    "TwoPopulations",
    "VelocityField",
]
