"""Statistical estimates, confidence intervals, and the fitting of laws to counts of stable loops."""
