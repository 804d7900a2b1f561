"""Choosing the sites of sensors from training signals."""
