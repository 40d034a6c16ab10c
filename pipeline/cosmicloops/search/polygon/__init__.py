"""Crossings and cusps of loops whose halves are straight segments."""
