"""Workers, and a driver, in SLURM jobs."""
