"""What the `python -m side.*` commands share. Only this package and the entry points know Hydra."""
