"""The three kinds of loop (`Loop`, `Polygon` and `Fragment`), their common interface, and their transforms.

The searches for crossings and cusps are not here, but in the packages `search` and `physics`.
"""
