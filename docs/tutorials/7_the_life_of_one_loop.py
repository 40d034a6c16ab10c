"""
The life of one loop
====================

A loop loses its mass as gravitational waves, over a great many periods. Its own gravity also changes its
shape as it shrinks, which is called *back-reaction*. This tutorial follows one loop until most of it has
gone.

A stable loop
-------------

We draw some of the paper's loops with N = 11, and take one that does not cross itself.
"""

import matplotlib.pyplot as plt

import cosmicloops as cl

config = {"seed": 1, "harmonics": [11], "cutoffs": [0.02], "batches": 1}
ds = cl.run(config, "eleven.zarr", progress=False)
loop = cl.sweep_loop(ds, *cl.stable_loops(ds)[6])
print(f"At birth, Γ = {cl.radiation(loop).gamma:.0f}.")

# %%
# Let it evaporate
# ----------------
#
# `cosmicloops.evaporate` turns the loop into a polygon, and follows it until 70% of its mass has gone. We use
# 100 segments in each half, which is about five times as quick as the usual 200.

life = cl.evaporate(loop, segments=100, progress=False)
print(life)
cl.plot_life(life)

# %%
# The top row shows the loop shrinking. Below, on the left, the dots are the power that it radiates, and the
# crosses are the power that its own field takes from it. The two are computed in quite different ways, so
# their agreement is a check. The middle panel shows how its mass falls, and the right one shows that the high
# harmonics of its radiation weaken first. We come back to the sudden drop below.
#
# The wiggles change
# ------------------
#
# ``life.at`` gives the loop at any stage. Here are the paths of its two tangents on the unit sphere. A cusp
# is a place where they cross.

figure, panels = plt.subplots(
    1, 3, figsize=(11, 4.2), subplot_kw={"projection": "3d"}, layout="constrained"
)
for ax, stage in zip(panels, [0, 0.3, 0.6], strict=True):
    cl.plot_tangents(life.at(stage), ax)
    ax.set_title(f"{stage:.0%} evaporated")

# %%
# The history is an xarray dataset. Its ``wiggles`` say how the mean square of the tangents is shared among
# bands of harmonics. They change only slowly, and some of what the middle band loses goes to higher ones.

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for band, label in [(1, "1"), (2, "2 and 3"), (4, "4 to 7"), (8, "8 to 15")]:
    life.history.wiggles.sel(band=band).plot(ax=ax, marker="o", ms=3, label=label)
ax.set(title="", xlabel="share of the mass that has gone", ylabel="share in the band")
ax.legend(title="harmonics")

# %%
# It crosses itself
# -----------------
#
# This loop was stable at birth, but its shape drifted until two parts of it touched. It split there, and
# its largest daughter went on. The picture shows it at that moment.

print(f"It first crossed itself when {life.first_crossing:.1%} had gone.")
for stage, daughter in life.shed:
    share = daughter.length * daughter.scale / loop.length
    print(f"At {stage:.1%}, it shed {share:.1%} of the energy that it was born with.")
cl.plot_loop(life.at(life.first_crossing))
plt.show()

# %%
# In years
# --------
#
# The history's time is in units of L/Gμ, for a loop of length L, so one life serves any tension.

light_years, gmu = 1.0, 1e-10
years = life.history.time.sel(evaporated=0.7).item() * light_years / gmu
print(f"A loop one light year long, with Gμ = {gmu:g}, takes {years:.2g} years.")

# %%
# :doc:`/how-to/evaporation` shows how to do this for every loop of a sweep, and
# :doc:`/results/evaporation` says what such sweeps find.
