"""A sweep's config, and what each measure declares, computes and sums."""
