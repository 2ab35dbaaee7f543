"""Coverage, pulls, confidence regions, misfit, and every warning about a result."""
