"""The cosmology that turns spectra into a gravitational-wave background. No code here uses a loop's shape."""
