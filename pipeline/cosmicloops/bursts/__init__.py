"""The rate of bursts from the cusps of an ensemble of loops, which are weighted as for a background."""
