"""
A folder of simulated loops
===========================

A simulation of a string network leaves you with a folder of loops, of many sizes and speeds. This tutorial
turns such a folder into a table, with one row for each loop.

Make some files
---------------

We have no simulation here, so we make a stand-in for its output. Each loop is a pair of closed random walks
with steps of about unit length, and has a random velocity. One more file has been cut short, as happens when
a job is killed. :doc:`/how-to/loop-files` lists the forms of file that can be read.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import cosmicloops as cl

rng = np.random.default_rng(0)
Path("simulated").mkdir(exist_ok=True)
for number in range(120):
    steps = rng.normal(size=(2, rng.integers(3, 25), 3)) / np.sqrt(3)
    corners = (steps - steps.mean(axis=1, keepdims=True)).cumsum(axis=1)
    loop = cl.polygon_from_points(*corners).boosted(rng.uniform(-0.4, 0.4, 3))
    cl.save_loop(loop, f"simulated/loop{number}.txt")
Path("simulated/loop120.txt").write_text("half x y z\na 1 0 0\na -1 0")

# %%
# Make the table
# --------------
#
# ``tabulate`` takes a sweep's measures, apart from ``background``, and works on every core. From the shell,
# the next call would be:
#
# .. code-block:: sh
#
#    cosmicloops tabulate simulated --measure fragments,radiation --cutoff 0.02 --out loops.csv
#
# The damaged file stops nothing. It gets a warning, and a row that gives the cause.

table = cl.tabulate(
    "simulated", measure=["fragments", "radiation"], cutoff=0.02, out="loops.csv"
)
columns = ["source", "length", "speed", "verdict", "n_daughters", "gamma"]
print(table[columns].tail(4).round(2).to_string())

# %%
# The result is a pandas table. Its lengths are in the unit of the files. The cutoff is different: it is given
# in units where each loop has length 2π, so 0.02 is the same share of every loop.
#
# Γ is the loop's gravitational power, in units of Gμ². It is given even for a loop that would soon cross
# itself.

good = table[table.error.isna()]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for verdict, rows in good.groupby("verdict"):
    left.plot(rows.rest_length, rows.n_daughters, "o", ms=4, label=verdict)
    right.plot(rows.rest_length, rows.gamma, "o", ms=4)
left.set(xlabel="rest length", ylabel="final daughters")
right.set(xlabel="rest length", ylabel="Γ")
left.legend()

# %%
# Measure the daughters
# ---------------------
#
# With ``rows="daughters"``, each loop is first broken up, and each final daughter gets a row. Functions of
# your own can go in the list of measures too.


def thickness(loop):
    longest, _, shortest = loop.axes
    return shortest / longest


pieces = cl.tabulate(good.source, rows="daughters", measure=[thickness], cutoff=0.02)
print(f"The loops have a total length of {good.length.sum():.3f}.")
print(f"Their {len(pieces)} daughters have {pieces.length.sum():.3f}.")

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
dots = ax.scatter(pieces.length, pieces.speed, c=pieces.thickness, s=10)
figure.colorbar(dots, label="thickness")
ax.set(xlabel="length of a daughter", ylabel="its speed", xscale="log")
plt.show()

# %%
# No energy is lost as the loops break up, and the longest daughters tend to be the slower ones. For thousands
# of files, add ``cluster="slurm.yaml"``. :doc:`/how-to/tables` says more.

# sphinx_gallery_thumbnail_number = 2
