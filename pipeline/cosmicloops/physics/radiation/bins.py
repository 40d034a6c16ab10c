"""The bins of harmonics in which a radiation spectrum is stored. They are part of the store format."""

import numpy as np

# Each edge is the lowest harmonic in one bin. The last bin has no upper end.
BIN_EDGES = np.array([1, 2, 3, 4, 5, 6, 7, 8, 12, *2 ** np.arange(4, 25)])
