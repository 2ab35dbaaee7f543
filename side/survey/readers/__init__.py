"""Readers for each file format. All give `LightCurve` objects. `discover.read_path` chooses between them."""
