"""Comparing a background with another background, with a detector's noise, and with pulsar timing data."""
