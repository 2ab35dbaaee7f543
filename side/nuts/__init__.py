"""Exact inference, as the check of the ratio estimators."""
