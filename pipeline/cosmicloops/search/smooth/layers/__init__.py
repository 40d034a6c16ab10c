"""The proof that a smooth loop is stable, which works through the separations one layer of h at a time."""
