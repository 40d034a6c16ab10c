"""Showing a gravitational-wave background to a person."""
