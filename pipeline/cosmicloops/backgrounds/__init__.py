"""Computing the gravitational-wave background of spectra, loops or sweeps, and writing it to files."""
