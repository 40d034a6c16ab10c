"""Undoing the rounding of a smooth loop's numbers. docs/explanation/rounded-loops.md has the rules."""
