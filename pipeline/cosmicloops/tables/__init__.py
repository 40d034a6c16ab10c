"""Tabulating any collection of loops, with one row for each loop, each daughter or each cusp."""
