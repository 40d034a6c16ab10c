"""Correcting for rounding errors in the Fourier vectors or the samples that define a smooth loop.

docs/explanation/rounded-loops.md describes the method.
"""
