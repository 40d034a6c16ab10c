"""Guided sampling, which draws odd-harmonic loops that are often stable.

docs/explanation/guided.md has the method.
"""
