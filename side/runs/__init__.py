"""The stored run: its folder, opening it, and the names that earlier releases used."""
