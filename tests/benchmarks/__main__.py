"""Run benchmarks by name. Each target is a ratio of times taken in the same run."""

import sys

from benchmarks import (
    agreement,
    background,
    bursts,
    cores,
    driver,
    evaporation,
    far_tail,
    first_run,
    guided,
    kernels,
    polygons,
    radiation,
    rejoining,
    release,
    rounding,
    scans_and_tables,
    sweeps,
    users,
)

USUAL = {
    "detectors": kernels.detectors,
    "extras": kernels.extras,
    "polygons": polygons.cascades,
    "rejoining": rejoining.cost,
    "guided": guided.savings,
    "radiation": radiation.costs,
    "evaporation": evaporation.cost,
    "background": background.cost,
    "observers": background.observers,
    "bursts": bursts.cost,
    "spectra-memory": background.memory,
    "commands": sweeps.commands,
    "pipeline": sweeps.pipeline,
    "scale": sweeps.scale,
    "scan": scans_and_tables.scan,
    "table": scans_and_tables.table,
    "users": users.overhead,
    "checks": users.checks,
    "driver": driver.cores_fed,
    "cores": cores.scaling,
    "memory": cores.memory,
    "speedups": release.speedups,
    "first-run": first_run.waits,
}
ON_REQUEST = {
    "agreement": agreement.with_plain_search,
    "release": kernels.against_release,
    "same-as-release": release.agreement,
    "avx2": kernels.on_avx2,
    "general": agreement.with_grid,
    "guides": guided.agreement,
    "coverage": guided.coverage,
    "far-tail": far_tail.by_pairs,
    "radiation-errors": radiation.errors,
    "radiation-bias": radiation.bias,
    "undecided-joins": rejoining.undecided,
    "grazes": rejoining.grazes,
    "back-reaction": evaporation.balance,
    "convergence": evaporation.convergence,
    "background-errors": background.approximation,
    "sum-rule": bursts.sum_rule,
    "stand-ins": bursts.stand_ins,
    "status": first_run.status,
    "rounding": rounding.run,
}

if __name__ == "__main__":  # Dask's worker processes import this module again
    for name in sys.argv[1:] or USUAL:
        if name not in USUAL | ON_REQUEST:
            sys.exit(f"There is no benchmark {name}; use one of {', '.join(USUAL | ON_REQUEST)}.")
        print(f"\n## {name}\n", flush=True)
        (USUAL | ON_REQUEST)[name]()
