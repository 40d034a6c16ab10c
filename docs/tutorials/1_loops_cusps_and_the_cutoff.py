"""
Loops, cusps, kinks and the cutoff
==================================

This tutorial draws the five things that the rest of the manual speaks of: a loop, a cusp, a crossing, the
cutoff and a kink.

A loop
------

A cosmic string is under tension, so a closed loop of it oscillates. Its motion is the mean of two closed
curves, **a** and **b**, which we call its *halves*::

    r(σ, t) = [a(σ − t) + b(σ + t)] / 2

Here t is time, and σ labels the points of the string so that equal ranges of σ hold equal energy. We use
units in which the speed of light is 1 and σ runs from 0 to 2π. The loop then has *length* 2π, and its shape
repeats after a *period* of π.

Each half is a Fourier series, and the number of its *harmonics* says how wiggly it is. An "N/M loop" has
harmonics up to N in the half a, and up to M in the half b. This is a 3/1 loop at four times in its period.
It is one of a simple family due to Turok, in which two numbers fix the shape.
"""

import matplotlib.pyplot as plt
import numpy as np

import cosmicloops as cl


def row_of_3d_axes(count):
    size = (4 * min(count, 2.5), 4.2 if count < 3 else 2.8)
    figure = plt.figure(figsize=size, layout="constrained")
    figure.get_layout_engine().set(h_pad=0.15, w_pad=0.15)
    return figure.subplots(1, count, subplot_kw={"projection": "3d"})


simple = cl.turok_loop(alpha=0.3, phi=2.0)
for ax, t in zip(row_of_3d_axes(4), [0, 0.8, 1.6, 2.4], strict=True):
    cl.plot_loop(simple, ax, t=t)
    ax.set(
        xticklabels=[], yticklabels=[], zticklabels=[], xlabel="", ylabel="", zlabel=""
    )

# %%
# A cusp
# ------
#
# The tangents a′ and b′ of the two halves are unit vectors, so each traces a curve on a sphere. The string
# moves with the velocity (b′ − a′)/2. Wherever the curves a′ and −b′ meet, that velocity has the size 1.
#
# At that instant one point of the string moves at the speed of light, and the string doubles back on itself
# in a sharp point. This is a *cusp*. It sends out a narrow burst of gravitational waves. In the picture of
# the sphere, the far side is faint.

cusps = cl.find_cusps(simple)
cusp = cusps[0]
speed = np.linalg.norm(simple.string_velocity(cusp.sigma, cusp.t))
print(f"At t = {cusp.t:.3f}, one of its {len(cusps)} cusps has the speed {speed:.6f}.")

sphere, space = row_of_3d_axes(2)
cl.plot_tangents(simple, sphere)
cl.plot_loop(simple, space, t=cusp.t)
tips = simple.position([each.sigma for each in cusps], cusp.t)
space.plot(*tips.T, "o", color="tab:red", fillstyle="none", markersize=10, label="cusp")
space.legend()

# %%
# A crossing
# ----------
#
# As a loop oscillates, two different points of it may come to the same place. This is a *crossing*, or a
# self-intersection. Real strings reconnect there, so a crossing chops a piece off the loop.
#
# The *separation* of a crossing is the length of that piece. Here is a 3/3 loop at its first crossing. Five
# angles fix its shape, as in the study of Siemens and Kibble (1994) that this package repeats. Those loops
# look the same when every point r is moved to −r, so their crossings come in pairs.

sigma = np.linspace(0, 1, 200)


def draw_with_pieces(loop, ax, crossings):
    """Draw the loop, with the piece that each crossing chops off in red."""
    cl.plot_loop(loop, ax, t=crossings[0].t, cutoff=0.01)
    for crossing in crossings:
        piece = loop.position(crossing.sigma1 + crossing.separation * sigma, crossing.t)
        ax.plot(*piece.T, color="tab:red", linewidth=2.5)


wiggly = cl.odd_harmonic_loop(
    theta_a=[0.8], phi_a=[3.6], tilt=5, theta_b=[0.8], phi_b=[1.8]
)
crossings = cl.find_crossings(wiggly)
for crossing in crossings:
    print(f"At t = {crossing.t:.3f}, the piece has length {crossing.separation:.3f}.")
draw_with_pieces(wiggly, row_of_3d_axes(1), crossings)

# %%
# The cutoff
# ----------
#
# Some crossings chop off only a tiny piece, usually beside a cusp. The loop is hardly changed by losing it,
# so we must choose how small a piece to care about. That choice is the *cutoff*.
#
# **We ignore a crossing if the piece that it chops off is shorter than the cutoff.** The cutoff is a length,
# in units where the whole loop has length 2π. The usual one is 0.126, which is 2% of the loop.
#
# A loop that has no crossing left is called *stable*, and any other is *intersecting*. The next loop only
# ever loses two pieces of length 0.103, so its *verdict* depends on the cutoff.

marginal = cl.odd_harmonic_loop(
    theta_a=[2.4], phi_a=[3.8], tilt=4.9, theta_b=[3.0], phi_b=[2.3]
)
for cutoff in [0.042, 0.084, 0.126, 0.168]:
    print(f"With the cutoff {cutoff}, the loop is {cl.classify(marginal, cutoff)}.")

tiny = cl.find_crossings(marginal, cutoff=0.042)
figure = plt.figure(figsize=(8.5, 4.2), layout="constrained")
draw_with_pieces(marginal, figure.add_subplot(1, 2, 1, projection="3d"), tiny)

# The close-up looks straight at the plane in which the tiny piece nearly lies.
first, close_up = tiny[0], figure.add_subplot(1, 2, 2)
piece = marginal.position(first.sigma1 + first.separation * sigma, first.t)
nearby = marginal.position(
    first.sigma1 + first.separation * (1.6 * sigma - 0.3), first.t
)
plane = np.linalg.svd(piece - piece.mean(axis=0))[2][:2]
close_up.plot(*plane @ (nearby - piece[0]).T)
close_up.plot(*plane @ (piece - piece[0]).T, color="tab:red", linewidth=2.5)
close_up.set(
    title=f"a close-up of the piece of length {first.separation:.3f}",
    xticks=[],
    yticks=[],
)

# %%
# A larger cutoff ignores more crossings, so it can only make more loops stable. The piece looks far smaller
# than 2% of the loop because length here measures energy, and the string beside a cusp moves so fast that
# much energy lies in little space.
#
# A kink
# ------
#
# When the string reconnects, two stretches that point in different directions are joined. That leaves a
# sharp corner, which is called a *kink*. Unlike a cusp, a kink lasts. It runs round the loop at the speed of
# light.
#
# The pieces are called *daughters*, and they may cross themselves in turn. `cosmicloops.fragment` follows
# this *cascade* until every daughter is stable.

cascade = cl.fragment(wiggly, cutoff=0.126)
daughter = cascade.daughters[0]
print(f"The longest of {len(cascade.daughters)} daughters has {daughter.kinks} kinks.")

space, sphere = row_of_3d_axes(2)
cl.plot_loop(daughter, space, t=daughter.birth + 0.1 * daughter.length)
cl.plot_tangents(daughter, sphere)

# %%
# On the left, each corner is a kink. On the right, each kink is a gap in the curve a′ or −b′. One curve can
# pass through a gap in the other, so a loop with kinks need not have any cusp.
#
# The tree shows the whole cascade, with the length L and the speed v of each final daughter.

cl.plot_cascade(cascade, plt.figure(figsize=(8, 2.2), layout="constrained").subplots())
plt.show()

# %%
# The :doc:`glossary </reference/glossary>` has all these terms. The next tutorial asks how often a random
# loop is stable.

# sphinx_gallery_thumbnail_number = 3
