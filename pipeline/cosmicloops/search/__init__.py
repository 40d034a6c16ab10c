"""Searches that find the roots of the crossing and cusp equations, and prove that no root was missed.

`smooth` handles Fourier loops and their daughters, `polygon` handles loops of straight segments, and
`meetings` finds where two different loops meet. docs/explanation/proofs.md derives the bounds that the proofs
rely on.
"""
