"""The machinery of proof: searches that find every root of the crossing and cusp equations.

docs/explanation/proofs.md derives their bounds.
"""
