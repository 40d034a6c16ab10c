"""Trying users' functions before and during a sweep. This part needs the sweep's config."""
