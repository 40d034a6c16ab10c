"""The cost of back-reaction on one core, its accuracy, and its convergence."""

import json
import time

import numpy as np

import cosmicloops as cl
from benchmarks.timing import cpu_seconds, grid_seconds, header, row, target
from cosmicloops.physics.evaporation.null_steps import null_steps_of
from cosmicloops.physics.evaporation.trend import trend_of
from helpers import DATA, stable_loops_of_all_kinds

SEGMENTS = (50, 100, 200, 400)
CURVE, WALK = (
    cl.polygon_loop(each["a"], each["b"])
    for each in map(json.loads, (DATA / "evaporation.jsonl").read_text().splitlines())
)


def steps_of(loop, segments):
    return null_steps_of(loop.at_rest().to_polygon(segments), segments)


def one_force(loop, segments):
    return np.median([cpu_seconds(trend_of, steps_of(loop, segments)) for _ in range(3)])


def cost():
    odd = cl.turok_loop(0.3, 2.0)
    cl.evaporate(CURVE, 0.01, 50, progress=False)
    header("segments", "one force, ms", "for an odd loop, ms")
    for segments in SEGMENTS:
        row(segments, *(f"{1e3 * one_force(loop, segments):.3g}" for loop in (CURVE, odd)))
    print()
    before, force = grid_seconds(), one_force(CURVE, 200)
    target("one force at 200 segments / a grid verdict", 2 * force / (before + grid_seconds()), at_most=40)
    life = cpu_seconds(lambda: cl.evaporate(CURVE, progress=False))
    target(
        f"a life to 70% ({life:.0f} s) / one force", 2 * life / (force + one_force(CURVE, 200)), at_most=200
    )


def balance():
    """The energy and the momentum that the force takes, against those that are radiated."""
    loops, errors = stable_loops_of_all_kinds(10), []
    for loop in loops:
        steps = steps_of(loop, 200)
        trend, power = trend_of(steps), cl.radiation(steps.polygon(), 0.003)
        errors.append(
            [trend.gamma / power.gamma - 1, np.linalg.norm(trend.rocket - power.rocket) / power.gamma]
        )
    header("", "median", "90%", "worst")
    for name, column in zip(("energy", "momentum"), np.abs(errors).T, strict=True):
        row(name, *(f"{each:.2%}" for each in np.percentile(column, [50, 90, 100])))
    print()
    target(
        f"of {len(loops)} loops, those with both within 1%",
        (np.abs(errors) < 0.01).all(axis=1).sum(),
        at_least=45,
    )


def convergence():
    """Γ is the one that the force gives, which has less noise than that of the radiation."""
    header("loop", "segments", "Γ at 25%", "Γ at 50%", "periods to 50%", "first crossing", "seconds")
    for name, loop in (("curve20", CURVE), ("walk4", WALK)):
        for segments in SEGMENTS:
            began = time.thread_time()
            life = cl.evaporate(loop, 0.5, segments, split=False, progress=False)
            stages = life.history.sel(evaporated=[0.25, 0.5])
            gamma = (stages.gamma * (1 + stages.energy_mismatch)).values.round(2)
            crossing = life.first_crossing and round(life.first_crossing, 4)
            row(
                name,
                segments,
                *gamma,
                f"{stages.periods[-1]:.5f}",
                crossing,
                f"{time.thread_time() - began:.0f}",
            )
