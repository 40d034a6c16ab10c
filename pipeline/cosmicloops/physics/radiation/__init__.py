"""Gravitational radiation. docs/explanation/radiation.md has the formulas and the method."""
