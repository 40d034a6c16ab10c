"""Γ of a smooth loop at rest: Fourier transforms on a fixed grid of directions, then Airy's beams."""

import numpy as np
from scipy.special import kv
from scipy.stats import qmc

import cosmicloops as cl


def low_harmonics(loop, highest, rows):
    """P₁ … P_highest, on Gauss's grid."""
    s, powers = np.linspace(0, 2 * np.pi, 8 * highest + 1), np.zeros(highest)
    curves = [2 * (loop.position(s / 2, sign * s / 2) - loop.position(0, 0)) * sign for sign in (-1, 1)]
    for z, weight in zip(*np.polynomial.legendre.leggauss(rows), strict=True):
        for phi in np.arange(2 * rows) * np.pi / rows:
            k = np.array([np.sqrt(1 - z * z) * np.cos(phi), np.sqrt(1 - z * z) * np.sin(phi), z])
            east = np.array([-np.sin(phi), np.cos(phi), 0])
            axis = east + 1j * np.cross(k, east)
            a, b = (
                np.abs(np.fft.fft(np.interp(s[:-1], s - each @ k, each @ axis), norm="forward")) ** 2
                for each in curves
            )
            n = np.arange(1, highest + 1)
            powers += 4 * np.pi * n**6.0 * (a[n] * b[-n] + a[-n] * b[n]) * weight * np.pi / rows
    return powers


def _beams(tangent, k, n):
    """|I₊|² and |I₋|², summed over each pass of the tangent's curve near each direction."""
    s, step = np.arange(256) * 2 * np.pi / 256, 1e-4
    nearness = k @ tangent(s).T
    rows, columns = np.nonzero(
        (nearness > np.roll(nearness, 1, 1)) & (nearness >= np.roll(nearness, -1, 1)) & (nearness > 0.5)
    )
    u = s[columns]
    for _ in range(4):
        before, here, after = ((tangent(u + shift) * k[rows]).sum(axis=1) for shift in (-step, 0, step))
        u = u - np.clip(step * (after - before) / (2 * (after - 2 * here + before)), -0.02, 0.02)
    rate = (tangent(u + step) - tangent(u - step)) / (2 * step)
    angle, speed = (
        np.linalg.norm(tangent(u) - k[rows], axis=1)[:, None],
        np.linalg.norm(rate, axis=1)[:, None],
    )
    side = np.sign((np.cross(tangent(u), rate) * k[rows]).sum(axis=1))[:, None]
    along, across = (
        kv(order, n * angle**3 / (3 * speed)) * angle**2 / (np.sqrt(3) * np.pi * speed)
        for order in (2 / 3, 1 / 3)
    )
    sums = np.zeros((2, len(k), len(n)))
    for total, sign in zip(sums, (1, -1), strict=True):
        np.add.at(total, rows, (along + sign * side * across) ** 2)
    return sums


def high_harmonics(loop, above, samples, reach=0.7):
    """The sum of Pₙ above this harmonic. Directions are spread evenly in their angle from each cusp."""
    cusps = np.array([cusp.direction for cusp in cl.find_cusps(loop)])
    n, total = (above + 0.5) * np.exp((np.arange(32) + 0.5) * 0.6), 0.0
    for seed, centre in enumerate(cusps):
        radius, turn = (qmc.Sobol(2, seed=seed).random(samples) * [reach, 2 * np.pi]).T
        first, second = np.linalg.svd(centre[None])[2][1:]
        k = np.outer(np.cos(radius), centre) + np.sin(radius)[:, None] * (
            np.outer(np.cos(turn), first) + np.outer(np.sin(turn), second)
        )
        angles = 2 * np.arcsin(np.linalg.norm(k[:, None] - cusps, axis=2).clip(max=2) / 2)
        density = ((angles < reach) / (2 * np.pi * reach * np.sin(angles))).sum(axis=1)
        a, b = _beams(lambda u: -loop.a_prime(u), k, n), _beams(loop.b_prime, k, n)
        total += ((a[0] * b[1] + a[1] * b[0]) @ (4 * np.pi * n**3 * 0.6) / density).mean()
    return total
