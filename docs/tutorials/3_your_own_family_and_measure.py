"""
Your own family and measure
===========================

A *family* is a way of drawing random loops, and a *measure* is a number that is found for each loop. Each is
an ordinary Python function. This tutorial asks whether the stable loops of a new family lie closer to a plane
than the rest.

Write a family
--------------

A family takes a numpy random generator and a whole number, and returns one loop. Take every random number
from that generator. The sweep gives each loop a generator of its own, so that any loop can be drawn again.

The whole number is called ``harmonic``, but it means whatever you make it mean. Here it counts corners: each
half of the loop is a polygon through that many random points in a cube.
"""

import matplotlib.pyplot as plt
import numpy as np

import cosmicloops as cl


def random_corners(rng, harmonic):
    a, b = rng.uniform(size=(2, harmonic, 3))
    return cl.polygon_from_points(a, b)


# %%
# Try a family by hand before you sweep it.

loop = random_corners(np.random.default_rng(1), 5)
print(loop, "is", cl.classify(loop))
cl.plot_loop(loop)

# %%
# Write a measure
# ---------------
#
# A measure takes a loop and returns a number. Every loop has the same attributes and methods, which
# `cosmicloops.AnyLoop` lists. Its ``axes`` are its three principal radii, longest first, so their ratio
# says how far it is from lying in a plane.


def thickness(loop):
    longest, _, shortest = loop.axes
    return shortest / longest


# %%
# It is wise to measure something whose answer you know as well. The mean square speed of the string, over a
# whole period, is exactly 1/2 for any loop at rest.


def square_speed(loop):
    sigma, t = np.meshgrid(np.arange(64) * 2 * np.pi / 64, np.arange(31) * np.pi / 31)
    return (loop.string_velocity(sigma, t) ** 2).sum(axis=-1).mean()


print(f"thickness {thickness(loop):.3f}, mean square speed {square_speed(loop):.3f}")

# %%
# Run the sweep
# -------------
#
# Put the functions themselves in the config. This draws 20 batches of 100 loops for each number of corners.

config = {
    "family": random_corners,
    "measure": [thickness, square_speed],
    "harmonics": [3, 4, 5, 6],
    "cutoffs": [0.126],
    "batches": 20,
}
ds = cl.run(config, store="corners.zarr").sel(cutoff=0.126)

# %%
# Each measure is stored under the name of its function. It also gets a mean over all loops, and a mean over
# the stable ones, each with a standard error.

columns = ["p_stable", "mean_square_speed", "mean_thickness", "mean_thickness_stable"]
print(ds[columns].reset_coords(drop=True).to_dataframe().round(3).to_string())

# %%
# The speed comes out right, so we can trust the rest. ``ds.thickness`` has the value for every single loop,
# which lets us draw its distribution too.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.errorbar(
    ds.harmonic, ds.mean_thickness, ds.mean_thickness_error, fmt="o", label="all loops"
)
left.errorbar(
    ds.harmonic,
    ds.mean_thickness_stable,
    ds.mean_thickness_stable_error,
    fmt="s",
    label="stable",
)
left.set(xlabel="corners in each half", ylabel="mean thickness", xticks=ds.harmonic)
left.legend()

four = ds.sel(harmonic=4).load()
for verdict in (cl.Verdict.INTERSECTING, cl.Verdict.STABLE):
    values = four.thickness.values[four.verdict == verdict]
    right.hist(
        values,
        bins=np.linspace(0, 1, 21),
        histtype="step",
        linewidth=2,
        label=str(verdict),
    )
right.set(xlabel="thickness, with 4 corners in each half", ylabel="loops")
right.legend()
plt.show()

# %%
# Loops get thicker as they gain corners. But the stable ones differ little from the rest, so in this family
# thickness is no guide to stability.
#
# Where to go next
# ----------------
#
# ``cl.report("corners.zarr")`` writes a table and a figure of each mean. You can also add a new measure to
# the config and run it again, and only that measure is computed.
#
# If you edit a function, the store notices, and refuses to mix old results with new ones. After editing a
# measure, give ``recompute="thickness"`` to ``cl.run``. After editing a family, use a new store.
# :doc:`/how-to/your-code` says more, and shows how to
# name your functions in a YAML file.

# sphinx_gallery_thumbnail_number = 2
