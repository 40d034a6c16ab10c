"""Finding damage, and reading a store that has been damaged, edited or copied, or that has no checksums."""
