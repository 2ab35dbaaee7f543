"""Measurements of speed, memory and full-size accuracy. docs/performance.md gives the current figures."""
