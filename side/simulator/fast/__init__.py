"""Fluxes without gradients, for draws that come in blocks with one Δt."""
