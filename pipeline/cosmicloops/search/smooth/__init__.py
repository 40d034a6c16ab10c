"""Searches for the crossings and cusps of smooth (Fourier) loops, and for their daughters' crossings."""
