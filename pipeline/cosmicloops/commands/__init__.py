"""The public verbs. They join the layers, and hold little."""
