"""The compiled kernels that multiply out the paper's products of rotations."""
