"""Fragmentation: how a loop splits at its crossings, and how its daughters split in turn."""
