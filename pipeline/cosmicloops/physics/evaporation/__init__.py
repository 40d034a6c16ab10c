"""The evaporation of a loop under its own gravity. docs/explanation/back-reaction.md derives the method."""
