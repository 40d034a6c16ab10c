"""A whole sweep: its config with its measures, the variables that follow, and their reduction."""
