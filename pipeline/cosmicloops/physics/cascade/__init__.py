"""Fragmentation: how a loop splits at its crossings, and its daughters in turn."""
