"""The rules by which a survey keeps SNe. The manual's page on selection shows how to write one."""

from side.survey.selection.rules import Cuts, Logistic, Rule, SignalToNoise

__all__ = ["Cuts", "Logistic", "Rule", "SignalToNoise"]
