"""Tasks, and the driver that hands them out and saves their results."""
