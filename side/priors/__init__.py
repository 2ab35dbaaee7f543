"""The hierarchical model of table 1 in Pyro, and truncated distributions."""

from side.priors.population import Population
from side.priors.priors import Priors

__all__ = ["Population", "Priors"]
