"""
Scan a parameter
================

A plain sweep varies only the highest harmonic. A *scan* also varies the parameters of the family, and gives
one dataset with an axis for each. This tutorial finds where Turok's loops cross themselves.

Scan a built-in family
----------------------

A Turok loop is fixed by two numbers. α is the share of the third harmonic in one half, and φ is the tilt of
the other half. The family ``turok`` draws both at random, unless ``parameters`` holds one of them. A list or
a range of values makes that a scan.
"""

import matplotlib.pyplot as plt
import numpy as np

import cosmicloops as cl

config = {
    "family": "turok",
    "parameters": {"alpha": {"start": 0.05, "stop": 0.95, "step": 0.05}},
    "cutoffs": [0.126],
    "batches": 100,
}
line = cl.run(config, "alpha.zarr").sel(harmonic=3, cutoff=0.126)
print(line.p_intersect.dims, line.p_intersect.sel(alpha=0.5).item())

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
ax.errorbar(line.alpha, line.p_intersect, line.p_stable_error, fmt="o-")
ax.set(xlabel="α", ylabel="chance of a crossing, with φ at random")

# %%
# Crossings are commonest when α is near 1/2. Each *point* of a scan uses the same random numbers, so
# here every α gets the same values of φ. That makes trends easy to see, but it means that the points are not
# independent of each other.
#
# Scan a family of your own
# -------------------------
#
# The parameters of your own family are its keyword arguments. To map the whole plane, we cut it into cells,
# and let a family draw a loop from anywhere in one cell.
#
# A family may also return a dict of the numbers that it drew. They are stored like the values of a measure.

CELLS = 10


def in_cell(rng, harmonic, alpha, phi):
    own_alpha = alpha + rng.uniform(-0.5, 0.5) / CELLS
    own_phi = phi + rng.uniform(-0.5, 0.5) * np.pi / CELLS
    loop = cl.turok_loop(own_alpha, own_phi)
    return loop, {"own_alpha": own_alpha, "own_phi": own_phi}


centres = (np.arange(CELLS) + 0.5) / CELLS
config = {
    "family": in_cell,
    "parameters": {"alpha": centres, "phi": np.pi * centres},
    "harmonics": [3],
    "cutoffs": [0.126],
    "batches": 1,
    "batch_size": 200,
}
scan = cl.run(config, "plane.zarr")
plane = scan.sel(harmonic=3, cutoff=0.126).load()

# %%
# Draw the map
# ------------
#
# Two lists give every combination of their values, so ``p_intersect`` is now a table over α and φ. On the
# right, the numbers that the family returned place each loop that crosses itself.

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
colour_bar = {"label": "chance of a crossing, p_SI"}
plane.p_intersect.plot(x="alpha", y="phi", ax=left, cbar_kwargs=colour_bar)
crosses = plane.verdict.values == cl.Verdict.INTERSECTING
right.plot(plane.own_alpha.values[crosses], plane.own_phi.values[crosses], ".", ms=2)
for ax, title in [(left, "each cell"), (right, "each loop that crosses itself")]:
    ax.set(title=title, xlabel="α", ylabel="φ", xlim=(0, 1), ylim=(0, np.pi))
print(f"Over the whole plane, p_SI = {plane.p_intersect.mean().item():.3f}.")

# %%
# Look at one loop
# ----------------
#
# Select a point, and the rest is as for a plain sweep. This draws a loop from the cell that has the most
# crossings.

cell = plane.isel(plane.p_intersect.argmax(["alpha", "phi"]))
index = np.argmax(cell.verdict.values[0] == cl.Verdict.INTERSECTING)
cl.plot_loop(cl.sweep_loop(cell, harmonic=3, batch=0, index=index))
plt.show()

# %%
# ``cl.report("plane.zarr")`` draws a map and the curves for you. To add values later, put them in the lists
# and run the config again. :doc:`/how-to/scans` has the details.

# sphinx_gallery_thumbnail_number = 2
