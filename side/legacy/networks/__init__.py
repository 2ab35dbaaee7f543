"""Interchangeable parts: embedding → head → summariser → global and local ratios."""
