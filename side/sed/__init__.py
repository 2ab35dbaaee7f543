"""Trains a BayeSN model, W0, W1 and the covariance of ε, on a user's own light curves."""
