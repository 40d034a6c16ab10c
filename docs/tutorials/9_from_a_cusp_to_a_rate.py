"""
From a cusp to a rate of bursts
===============================

At a cusp, the string moves for an instant at the speed of light, and beams a *burst* of gravitational waves.
This tutorial looks at one such burst, and then counts how many reach us in a year.

One cusp's waveform
-------------------

Turok's loop below has two cusps in each period. We look straight into the beam of one, and then from 20°
away.
"""

import matplotlib.pyplot as plt
import numpy as np

import cosmicloops as cl

loop = cl.turok_loop(0.3, 2.0)
cusp = cl.find_cusps(loop)[0]
on_axis = cl.waveform(loop, cusp, harmonics=10_000)
aside = np.add(on_axis.direction, np.tan(np.radians(20)) * np.array(on_axis.phi_hat))
off_axis = cl.waveform(loop, aside, harmonics=10_000)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for label, wave in {"on the axis": on_axis, "20° away": off_axis}.items():
    left.plot(wave.t, wave.h_plus, label=label)
    right.loglog(wave.n, wave.amplitude)
law = 0.8506 * cusp.strength * (2 * on_axis.n) ** (-4 / 3)
right.loglog(on_axis.n, law, "k--", label="the law of a cusp")
left.set(xlabel="time, in units of σ", ylabel="h₊, in units of GμL/r")
right.set(xlabel="harmonic n", ylabel="amplitude", ylim=(1e-7, 1))
left.legend()
right.legend()
plt.show()

# %%
# On the axis the strain has a spike, and its harmonics fall as the power −4/3 of n. Their height is set by
# one number, the cusp's *strength*. Off the axis the spike is rounded, and the high harmonics are lost,
# because the beam narrows as n grows. A second number, the *beam width*, says how much of the sky the beam
# covers.

print(f"Its strength is {cusp.strength:.3f}, and its beam width {cusp.beam_width:.3f}.")

# %%
# Mind the frame
# --------------
#
# Both numbers are in the loop's rest frame, so they stay the same if the loop moves, as daughters do. A
# cusp's curvatures do not, which is why they must not be used for a burst.

for each in cl.find_cusps(loop.boosted([0.6, 0, 0])):
    print(f"strength {each.strength:.3f}, curvature of b {each.b_curvature:.3f}")

# %%
# How many bursts a year?
# -----------------------
#
# Suppose that every loop in the universe has this shape. `cosmicloops.burst_rate` adds up the loops of all
# lengths and distances whose beams catch us above some *amplitude* A, where the burst's Fourier transform is
# A f^(−4/3). It also gives the rate of the *cone model*, which LIGO's searches use. That has one cusp in a
# period, with a beam that is an even cone.

rate = cl.burst_rate(loop, gmu=1e-10, frequency=1e-3, amplitude=1e-21)
print(
    f"At 1 mHz: {rate.per_year.item():.0f} a year, or {rate.per_year_cone.item():.0f} for the cone model."
)

# %%
# The rate of real daughters
# --------------------------
#
# Real loops are the daughters of wigglier ones. The measure ``bursts`` finds the cusps and the power Γ of
# each.

config = {
    "seed": 1,
    "harmonics": [11],
    "cutoffs": [0.05],
    "batches": 1,
    "batch_size": 32,
    "measure": ["daughters", "bursts"],
}
ds = cl.run(config, "bursts.zarr", progress=False)
count, error = ds.mean_cusps_by_mass.item(), ds.mean_cusps_by_mass_error.item()
print(f"Weighted by mass, a daughter has {count:.1f} ± {error:.1f} cusps.")

cl.plot_burst_rate(cl.burst_rate(ds, gmu=[1e-12, 1e-10]))

# %%
# Loud bursts come from nearby, so their number falls as the cube of the amplitude. Fewer are seen at 100 Hz,
# where the beams are narrower. These rates are for the cusps that the daughters are born with, and bursts
# from kinks are not counted.
#
# :doc:`/how-to/bursts` shows how to turn a waveform into a strain in seconds, and :doc:`/results/bursts` says
# what larger sweeps find.
