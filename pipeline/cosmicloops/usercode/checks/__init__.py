"""Testing users' functions before and during a sweep.

Unlike the rest of `usercode`, this package depends on the sweep's config, so it belongs to a higher layer.
"""
