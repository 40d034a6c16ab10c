"""Running the workers, and optionally the driver, in SLURM jobs."""
