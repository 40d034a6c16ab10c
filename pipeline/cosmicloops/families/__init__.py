"""The families, or distributions, of random loops that a sweep can draw. Each has a file of its own."""
