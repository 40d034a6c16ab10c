"""Where two loops meet. docs/explanation/rejoining.md derives the bounds."""
