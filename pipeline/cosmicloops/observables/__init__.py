"""What follows from a background: its ratio to another, and what detectors and pulsars make of it."""
