"""The forward model: source, propagation, band integrals and instruments."""

from side.simulator.instruments import Counts, Gaussian, Noise
from side.simulator.simulator import Simulator, SurveySimulator, bind

__all__ = ["Counts", "Gaussian", "Noise", "Simulator", "SurveySimulator", "bind"]
