"""Simulations, their store, the Lightning loop, rounds and truncation."""
