"""A stored run: its folder, the objects that its config builds, and how it is opened safely."""
