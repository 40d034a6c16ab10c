"""Undoing the rounding of a smooth loop's numbers. docs/method.md has the rules."""
