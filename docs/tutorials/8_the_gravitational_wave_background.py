"""
The gravitational-wave background
=================================

The waves from all the loops that have ever lived add up to a *background*, which pulsar timing arrays, LISA
and ground detectors search for. This tutorial goes from a sweep to that background, to the least tension that
LISA would see, and to a figure for a paper.

A sweep
-------

The measure ``background`` follows each loop to its final daughters, and finds their radiation. The errors
will come from the scatter of the batches, so we use many small ones.
"""

from pathlib import Path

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

omega = cl.background(ds)
cl.plot_background(omega.sel(gmu=[1e-15, 1e-13, 1e-11, 1e-9, 1e-7]))

# %%
# Each curve is for one tension Gμ. It rises to a peak, which comes from loops that are dying today, and
# then falls to a *plateau*, which comes from loops that died in the radiation era. The dashed lines are the
# *usual model*, in which every loop has Γ = 50 and the spectrum of cusps. The lower panel shows that our
# daughters' plateau is lower. They have a larger Γ, so they die sooner, and their waves are redshifted for
# longer. :doc:`/how-to/background` has other sources and other densities of loops, and
# :doc:`/results/background` says what larger sweeps find.

for_lisa = omega.sel(gmu=1e-10, frequency=1e-3)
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

cascades = cl.background(ds, loops="cascades")
change = cl.background_ratio(cascades, omega).sel(gmu=1e-10, frequency=1e-3)
print(
    f"Cascades over daughters: {change.ratio.item():.2f} ± {change.ratio_error.item():.2f}"
)

# %%
# Small loops die sooner than their parent would have, so the background is lower, as the paper expected.
# Both backgrounds come from the same loops, and the error of their ratio allows for that.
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
# ``cosmicloops background waves.zarr`` writes both files, the picture and a CSV file in one go. For a quick
# fit of Gμ alone, `cosmicloops.fit_tension` needs only an array's :doc:`published data </how-to/detectors>`.
#
# Would LISA see it?
# ------------------
#
# `cosmicloops.detectability` finds the *signal-to-noise ratio*, or SNR, at each tension. A background counts
# as seen once that reaches 10. The white dwarfs of our Galaxy make a hum of their own in LISA's band, so we
# try it with and without them.

for detector in ("lisa", "lisa_with_galaxy"):
    seen = cl.detectability(omega, detector, years=4, threshold=10)
    least, error = seen.least_gmu.item(), seen.least_gmu_error.item()
    print(f"{detector}: Gμ from {least:.2e} ± {error:.0e}")

# %%
# A figure for a paper
# --------------------
#
# One call draws several backgrounds, with their errors and the detectors' curves. If a background that is a
# power law rises above such a curve anywhere, it is seen. We leave out the notes, which would go in the
# caption.

tensions = [1e-16, 1e-13, 1e-10]
models = {
    "usual model": cl.background(cl.PowerLaw(), tensions),
    "daughters": omega.sel(gmu=tensions),
    "whole cascades": cascades.sel(gmu=tensions),
}
figure = cl.plot_background(
    models, detectors=["lisa", "lisa_with_galaxy"], assumptions=False
)
figure.savefig("background.pdf")
