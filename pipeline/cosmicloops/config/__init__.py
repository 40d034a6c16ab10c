"""The keys of a config, and the small objects that they become."""
