"""Measurements of graphcs: `accuracy`, `paper` and `speed`, each run with -m."""
