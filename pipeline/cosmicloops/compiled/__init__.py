"""What the numba kernels are built from: the JIT settings, the disk cache and the SIMD types."""
