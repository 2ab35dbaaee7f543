"""Training in truncated rounds, posteriors, their validation, and NUTS to check them against."""
