"""Support for the kernels (the functions that numba compiles): decorators, a disk cache and SIMD types."""
