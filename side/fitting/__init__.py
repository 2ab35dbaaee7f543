"""Fits of single SNe under a known population, with no training."""
