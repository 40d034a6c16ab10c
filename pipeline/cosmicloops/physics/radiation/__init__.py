"""Gravitational radiation. docs/radiation.md has the formulas and the method."""
