"""Guided sampling: drawing odd-harmonic loops that are often stable. docs/guided.md has the method."""
