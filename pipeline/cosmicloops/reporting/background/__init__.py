"""The figures, the tables and the recipe that present a gravitational-wave background."""
