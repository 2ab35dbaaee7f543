"""Whole simulated surveys: selected or not, with contaminants or without."""
