"""The forward model: source, propagation, band integrals and instruments."""

from side.simulator.instruments import Counts, Gaussian, Noise
from side.simulator.sed_model import SedModel
from side.simulator.simulator import Simulator, SurveySimulator, bind

__all__ = ["Counts", "Gaussian", "Noise", "SedModel", "Simulator", "SurveySimulator", "bind"]
