"""Estimates, laws and fits, for any counts."""
