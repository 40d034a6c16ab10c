"""The search for the points at which two different loops meet.

docs/explanation/rejoining.md derives the bounds that its proofs rely on.
"""
