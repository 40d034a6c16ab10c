"""The built-in quantities, with a file for each. `measures/registry.py` lists them."""
