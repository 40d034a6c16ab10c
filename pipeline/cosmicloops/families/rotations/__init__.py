"""Compiled kernels that expand the products of rotations of Siemens and Kibble (1994) as Fourier series."""
