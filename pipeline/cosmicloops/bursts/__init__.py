"""The rate of bursts from the cusps of an ensemble of loops. It weighs the loops as a background does."""
