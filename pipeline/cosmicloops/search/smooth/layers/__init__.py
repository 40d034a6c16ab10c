"""The proof that a smooth loop is stable, which takes the half-separations h one layer at a time."""
