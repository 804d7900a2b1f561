"""Signals in time: schedules, the Kalman filter, and streams."""
