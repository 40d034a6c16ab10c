"""The keys of a sweep's config, and the small settings objects that are built from them."""
