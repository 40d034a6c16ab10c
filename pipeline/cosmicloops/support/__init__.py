"""Errors, paths, text files and settings: what every layer needs."""
