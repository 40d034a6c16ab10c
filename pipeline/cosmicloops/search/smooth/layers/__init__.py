"""The proof that a smooth loop is stable, which takes the separations h of its chords one layer at a time."""
