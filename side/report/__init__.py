"""Figures, tables, the HTML page, and logging to wandb."""
