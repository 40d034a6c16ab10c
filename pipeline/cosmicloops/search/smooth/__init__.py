"""The searches of smooth loops and of their daughters."""
