"""The implementation of `cl.tabulate`, which makes a table with one row for each loop, daughter or cusp."""
