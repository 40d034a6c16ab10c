"""The families of random loops that a sweep can draw, one file each."""
