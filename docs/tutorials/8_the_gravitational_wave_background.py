"""
The gravitational-wave background
=================================

The waves from all the loops that have ever lived add up to a *background*, which pulsar timing arrays, LISA
and ground detectors search for. This tutorial goes from a sweep to a plot of that background, and to a model
that can be fitted to pulsar data.

A sweep
-------

The measure ``background`` follows each loop to its final daughters, and finds their radiation. The errors
will come from the scatter of the batches, so we use many small ones.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import cosmicloops as cl

config = {
    "seed": 1,
    "harmonics": [11],
    "cutoffs": [0.05],
    "batches": 32,
    "batch_size": 1,
}
ds = cl.run(config | {"measure": ["background"]}, "waves.zarr", progress=False)
print(f"There are {ds.n_daughter_radiating.item()} daughters.")

# %%
# Their background
# ----------------
#
# Suppose that the loops in the universe are shaped like these daughters. `cosmicloops.background` takes the
# number of loops of each length from simulations, and adds up their waves over all time. The result is h²Ω,
# where Ω is the waves' share of today's critical density in each unit of ln f, and h is about 0.7.

omega = cl.background(ds, gmu=np.logspace(-15, -7, 81))
cl.plot_background(omega.isel(gmu=slice(None, None, 20)))

# %%
# Each curve is for one tension Gμ. It rises to a peak, which comes from loops that are dying today, and
# then falls to a *plateau*, which comes from loops that died in the radiation era. The dashed lines are the
# *usual model*, in which every loop has Γ = 50 and the spectrum of cusps. The lower panel shows that our
# daughters' plateau is lower. They have a larger Γ, so they die sooner, and their waves are redshifted for
# longer.

for_lisa = omega.sel(gmu=1e-10, frequency=1e-3, method="nearest")
print(
    f"At 1 mHz, h²Ω = {for_lisa.h2_omega.item():.2e} ± {for_lisa.h2_omega_error.item():.0e}."
)

# %%
# What fragmentation does
# -----------------------
#
# The simulations count loops after they have broken up, so the plot above shows only the effect of their
# shapes. The paper asked what the breaking itself does. To see that, suppose instead that the
# simulations had counted loops before they broke up. We give each the shape of one of the sweep's loops, and
# replace it by its daughters.

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for loops in ("daughters", "cascades"):
    one = cl.background(ds, gmu=1e-10, loops=loops).squeeze()
    ratio, error = (
        one.h2_omega / one.h2_omega_usual,
        one.h2_omega_error / one.h2_omega_usual,
    )
    ax.semilogx(one.frequency, ratio, label=f'loops="{loops}"')
    ax.fill_between(one.frequency, ratio - error, ratio + error, alpha=0.2)
ax.set(
    xlabel="frequency in Hz",
    ylabel="ratio to the usual model",
    ylim=(0, None),
    title="Gμ = 10⁻¹⁰",
)
ax.legend()
plt.show()

# %%
# Small loops die sooner than their parent would have, so the background is lower, as the paper expected.
#
# A model for pulsar timing
# -------------------------
#
# `cosmicloops.save_background` writes a model file for PTArcade, with its table beside it. Both record the
# assumptions.

print(cl.save_background(omega, "daughters.py"))

# %%
# Where PTArcade is installed, ``ptarcade -m daughters.py`` now fits Gμ to real data. These are the lines of
# the model that it uses.

text = Path("daughters.py").read_text()
print(text[text.index("name = ") : text.index("def _inside")].strip())

# %%
# The table ``daughters.dat`` is also in the form that LISA's templates read. The command
# ``cosmicloops background waves.zarr`` writes both files, the picture and a CSV file in one go.
#
# :doc:`/how-to/background` has the other sources, and shows how to use your own density or cosmology.
# :doc:`/results/background` says what larger sweeps find.
