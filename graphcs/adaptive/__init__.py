"""Adaptive sums: choosing them, tracking from them, and sending them as packets."""
