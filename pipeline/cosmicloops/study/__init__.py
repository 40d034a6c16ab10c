"""A sweep as a whole: its config and measures, the layout of its dataset, and its summary statistics."""
