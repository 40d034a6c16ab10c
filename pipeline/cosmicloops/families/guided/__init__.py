"""Guided sampling, a form of importance sampling that favours stable odd-harmonic loops.

docs/explanation/guided.md describes the method.
"""
