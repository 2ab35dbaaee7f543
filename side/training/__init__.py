"""Rounds of training: simulate, train with Lightning, measure the bias, and truncate."""
