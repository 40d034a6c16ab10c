"""From spectra to the gravitational-wave background. It knows nothing of the shapes of loops."""
