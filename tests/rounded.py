"""Loops as people type them in, for the tests and the benchmark of rounding."""

import numpy as np
from scipy.spatial.transform import Rotation

import cosmicloops as cl

U = np.linspace(0, 2 * np.pi, 701)


def grid(count):
    return np.linspace(0, 2 * np.pi, count, endpoint=False)


def typed(loop, digits=6):
    return cl.Loop.from_fourier(loop.a.round(digits), loop.b.round(digits), loop.drift.round(digits))


def sampled(loop, u, digits=6):
    return cl.Loop.from_samples(loop.a_prime(u).round(digits), loop.b_prime(u).round(digits))


def noisy(loop, noise, rng, harmonics=None):
    """With noise in every number, up to some harmonic that may be above the loop's own."""
    halves = [rng.normal(0, noise, (harmonics or len(half), 2, 3)) for half in (loop.a, loop.b)]
    for half, exact in zip(halves, (loop.a, loop.b), strict=True):
        half[: len(exact)] += exact
    return cl.Loop.from_fourier(*halves, loop.drift + rng.normal(0, noise, 3))


def distance(loop, other):
    gaps = [loop.a_prime(U) - other.a_prime(U), loop.b_prime(U) - other.b_prime(U)]
    return np.linalg.norm(gaps, axis=-1).max()


def length_error(loop):
    return np.abs(np.linalg.norm([loop.a_prime(U), loop.b_prime(U)], axis=-1) - 1).max()


def burden(first, second, angle):
    a, b = np.zeros((first, 2, 3)), np.zeros((second, 2, 3))
    a[-1], b[-1] = np.eye(3)[:2], [[1, 0, 0], [0, np.cos(angle), np.sin(angle)]]
    return cl.Loop(a, b, np.zeros(3))


def turned(loop, rng):
    """Rotated, and with other origins of u and v."""
    turn, halves = Rotation.from_rotvec(rng.normal(0, 2, 3)).as_matrix(), []
    for half in (loop.a, loop.b):
        phases = np.exp(1j * rng.uniform(0, 2 * np.pi) * np.arange(1, len(half) + 1))
        shifted = (half[:, 0] - 1j * half[:, 1]) * phases[:, None]
        halves.append(np.stack([shifted.real, -shifted.imag], axis=1) @ turn)
    return cl.Loop(*halves, loop.drift @ turn)


def boosted_samples(loop, velocity, count):
    """a′ and b′ of a loop at rest, seen from a frame in which it moves with this velocity.

    (1, −a′) and (1, b′) are null vectors, and the new u and v are the integrals of their new time parts.
    """
    gamma, halves = 1 / np.sqrt(1 - velocity @ velocity), []
    for half, tangent, sign in ((loop.a, loop.a_prime, -1), (loop.b, loop.b_prime, 1)):
        n, u = np.arange(1, len(half) + 1), grid(count)
        for _ in range(60):
            curve = (np.sin(np.outer(u, n)) / n) @ half[:, 0] - (np.cos(np.outer(u, n)) / n) @ half[:, 1]
            u = u - (u + sign * curve @ velocity - grid(count)) / (1 + sign * tangent(u) @ velocity)
        light = sign * tangent(u)
        along = (light @ velocity)[:, None]
        moved = light + velocity * (gamma + gamma**2 / (1 + gamma) * along)
        halves.append(sign * moved / (gamma * (1 + along)))
    return halves


def rounded_one_ones(rng):
    """One random 1/1 loop, as it may be given: pairs of a name and a rounded loop."""
    loop, digits = turned(burden(1, 1, rng.uniform(0, np.pi)), rng), rng.integers(5, 13)
    yield "vectors", typed(loop, digits)
    yield "samples", sampled(loop, grid(rng.integers(8, 100)), digits)
    yield "samples, π = 3.141592", sampled(loop, grid(50) * 3.141592 / np.pi, digits)
    yield "a tiny drift", typed(cl.Loop(loop.a, loop.b, rng.normal(0, 10 ** rng.uniform(-12, -5), 3)), digits)
    direction = Rotation.from_rotvec(rng.normal(0, 2, 3)).as_matrix()[0]
    for name, speed in (("boosted", rng.uniform(0.01, 0.5)), ("barely boosted", 10 ** rng.uniform(-8, -2))):
        a, b = boosted_samples(loop, speed * direction, 256)
        yield f"{name}, samples", cl.Loop.from_samples(a.round(digits), b.round(digits))
        yield f"{name}, vectors", typed(cl.Loop.from_samples(a, b), digits)


def flips(loops, cutoffs):
    """For each cutoff, how many verdicts six digits reverse, and how many they leave undecided."""
    counts = np.zeros((len(cutoffs), 2), int)
    for loop in loops:
        rounded = typed(loop)
        for row, cutoff in zip(counts, cutoffs, strict=True):
            before, after = cl.classify(loop, cutoff), cl.classify(rounded, cutoff)
            if cl.Verdict.UNDECIDED != before != after:
                row[int(after == cl.Verdict.UNDECIDED)] += 1
    return counts
