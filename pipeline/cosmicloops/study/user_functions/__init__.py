"""A user's family and measures in a sweep: how they are named, called and checked."""
