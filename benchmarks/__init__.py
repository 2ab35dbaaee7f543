"""Measurements of speed, memory and full-size accuracy. docs/results.md gives the current figures."""
