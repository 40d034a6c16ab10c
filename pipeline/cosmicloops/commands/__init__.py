"""The public verbs, which join the layers."""
