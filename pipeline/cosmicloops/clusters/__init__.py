"""Where tasks run: this machine, a Dask cluster that exists, or SLURM jobs."""
