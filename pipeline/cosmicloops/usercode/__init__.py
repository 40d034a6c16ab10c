"""Finding users' own functions, detecting when they have changed, and sending them to other machines."""
