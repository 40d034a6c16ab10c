"""
The paper's study
=================

Siemens and Kibble (1994) asked how often a random loop is stable, and how that changes as loops get more
wiggly. This tutorial repeats their study, from one command to its figures and fits.

Run the sweep
-------------

A *sweep* draws random loops for each value of the highest harmonic N, and tests each one for crossings. A
*config* describes it. The config called ``paper`` comes with the package, and says this:

.. code-block:: yaml

   seed: 1994
   harmonics: {start: 3, stop: 41}
   cutoffs: [0.084, 0.126, 0.168]
   batches: 10
   batch_size: 100

These loops have only odd harmonics, so there are 20 values of N. Each gets 10 *batches* of 100 loops, and
each loop is judged at three cutoffs. From the shell, one command does all of it in a few seconds:

.. code-block:: sh

   cosmicloops run paper

That writes the results to the *store* ``paper.zarr``, and ends with one screen of findings. The page
``paper-report/index.html`` has all the figures and tables. In Python the same work is two calls.
"""

import matplotlib.pyplot as plt
import numpy as np

import cosmicloops as cl

ds = cl.run("paper")
summary = cl.report(ds)
print(summary.splitlines()[0])

# %%
# *Flat angles* means that the angles which fix each loop were drawn evenly, as in the paper. The *exact
# method* proves each verdict, where the paper used a grid. A loop is *undecided* if it is too close to the
# border for either proof.
#
# Look at the figures
# -------------------
#
# The report has the paper's own figures. ``intersection_0.126.png`` is its Figure 4, the chance that a loop
# intersects itself. The thick bars are the standard errors of our means, and the thin bars are the scatter of
# single batches, which the paper drew. The grey lines are the paper's two fits, for comparison.


def show(path):
    picture = plt.imread(path)
    figure = plt.figure(figsize=np.array(picture.shape[1::-1]) / 200)
    figure.add_axes((0, 0, 1, 1)).imshow(picture)
    figure.axes[0].set_axis_off()


show("paper-report/intersection_0.126.png")

# %%
# ``stability.png`` is the paper's Figure 6. It shows the chance that a loop is stable, which we call p_stab,
# on a logarithmic scale. The label δσ ≥ 0.126 means that only crossings with a separation of at least 0.126
# count, so it names the cutoff.

show("paper-report/stability.png")

# %%
# The paper's conclusion holds, as nearly every loop with many harmonics crosses itself. But our points lie
# above its lines. :doc:`The results </results/paper>` say what is known about that gap.
#
# Get the numbers
# ---------------
#
# The results are an xarray dataset, which is a set of arrays with named axes. ``cl.load("paper.zarr")`` reads
# it again at any later time.

print(ds)

# %%
# Pick values by their labels with ``sel``.

point = ds.sel(harmonic=11, cutoff=0.126)
print(f"{point.n_stable.item()} of {point.n_loops.item()} loops are stable.")
print(f"p_stab = {point.p_stable.item():.3f} ± {point.p_stable_error.item():.3f}")

# %%
# Read the fits
# -------------
#
# The paper fitted p_stab = exp(α + βN), and found α = −0.4 and β = −0.2. The dataset has our fit of the same
# law, and of two others, for each cutoff. The power × exponential law is N^δ exp(γ + κN), and the stretched
# exponential is exp(ε + λNˢ).

data = ds.sel(cutoff=0.126)
alpha, beta = data.fit_value.sel(parameter=["alpha", "beta"]).values
alpha_error, beta_error = data.fit_error.sel(parameter=["alpha", "beta"]).values
print(f"α = {alpha:.2f} ± {alpha_error:.2f}, β = {beta:.3f} ± {beta_error:.3f}")
print(
    data[["fit_chi2", "fit_dof", "fit_status"]].reset_coords(drop=True).to_dataframe()
)

# %%
# A law fits well if its χ² is close to its number of degrees of freedom. That number differs a little between
# the laws, because :doc:`points with few stable loops are grouped </explanation/statistics>`.
#
# The plain exponential is marked
# ``poor``, and drawing it ourselves shows why: the points bend upward, away from the straight line.

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
bars = [data.p_stable - data.p_stable_low, data.p_stable_high - data.p_stable]
ax.errorbar(
    data.harmonic, data.p_stable, bars, fmt="o", label="measured, with 95% intervals"
)
ax.plot(data.harmonic, np.exp(alpha + beta * data.harmonic), label="exp(α + βN)")
ax.set(xlabel="highest harmonic N", ylabel="chance of being stable", yscale="log")
ax.legend()

# %%
# Look at one loop
# ----------------
#
# A store keeps verdicts and not loops, but any loop can be drawn again from the seed. Here is one of the rare
# stable 41/41 loops. Its two tangent curves meet many times, so it has many cusps.

places = cl.stable_loops(ds, harmonic=41)
loop = cl.sweep_loop(ds, *places[0])
print(f"Of the 1,000 loops, {len(places)} are stable at every cutoff.")

figure = plt.figure(figsize=(9, 4.4), layout="constrained")
space, sphere = figure.subplots(1, 2, subplot_kw={"projection": "3d"})
cl.plot_loop(loop, space)
cl.plot_tangents(loop, sphere)

# %%
# Almost every other 41/41 loop breaks up. This is what becomes of the first loop of the first batch.

cascade = cl.fragment(cl.sweep_loop(ds, harmonic=41, batch=0, index=0), cutoff=0.126)
cl.plot_cascade(cascade, plt.figure(figsize=(8, 4.2), layout="constrained").subplots())
plt.show()

# %%
# For smaller error bars, copy the config into a file of your own and raise ``batches``.
# :doc:`/how-to/sweeps` shows how.

# sphinx_gallery_thumbnail_number = 2
