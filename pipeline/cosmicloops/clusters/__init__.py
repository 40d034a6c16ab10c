"""The places where tasks can run: this machine, an existing Dask cluster, or SLURM jobs."""
