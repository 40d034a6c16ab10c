"""From loops, lives and sweeps to a dataset of the gravitational-wave background, and to its files."""
