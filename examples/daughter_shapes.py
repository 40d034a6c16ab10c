"""Whether final daughters are planar and rectangular, as Copi and Vachaspati (2011) found.

Usage: python daughter_shapes.py [PARENTS]. It writes one store for each family, and prints a table.

Their model is a loop whose halves each run out and back along a line, with the lines at right angles. It has
a thickness of 0, a straightness of 1 and an angle of 90 degrees.
"""

import sys

import numpy as np

import cosmicloops as cl

FAMILIES = {
    "Scherrer–Press, M": {"family": "scherrer_press", "segments": 4800, "harmonics": [3, 10, 30]},
    "Odd, N": {"harmonics": [11, 41]},
}
RESAMPLINGS = 200


def lines(loop):
    """How nearly each half keeps to one line in the rest frame, and the angle between the two lines.

    The straightness is the mean square of the tangent along its best line. It is 1/2 for a circle.
    """
    at_rest = loop.at_rest()
    places = (np.arange(2000) + 0.5) / 2000 * at_rest.length
    a, b = (
        np.linalg.eigh(each.T @ each / len(places))
        for each in (at_rest.a_prime(places), at_rest.b_prime(places))
    )
    cosine = min(1, abs(a.eigenvectors[:, -1] @ b.eigenvectors[:, -1]))
    return {
        "straightness": (a.eigenvalues[-1] + b.eigenvalues[-1]) / 2,
        "angle": np.degrees(np.arccos(cosine)),
    }


def summary(table):
    thickness = table.axis_short / table.axis_long
    return [thickness.median(), (thickness < 0.2).mean(), table.straightness.median(), table.angle.median()]


def print_row(title, table):
    """The errors come from resampling the first loops, as the daughters of one are not independent."""
    rng, groups = np.random.default_rng(0), list(table.groupby(["batch", "loop"]).indices.values())
    samples = [
        summary(
            table.iloc[np.concatenate([groups[pick] for pick in rng.integers(len(groups), size=len(groups))])]
        )
        for _ in range(RESAMPLINGS)
    ]
    cells = map("{:.3f} ± {:.3f}".format, summary(table), np.std(samples, axis=0))
    print(f"| {title} | {len(table):,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parents = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print(
        "| Loops | Number | Thickness | Share under 0.2 | Straightness | Angle |\n|---|---|---|---|---|---|"
    )
    for number, (name, keys) in enumerate(FAMILIES.items()):
        config = {"seed": 2011, "cutoffs": 0.02, "batches": parents // 2, "batch_size": 2} | keys
        ds = cl.run(
            config | {"measure": ["shape", lines], "measure_daughters": lines}, f"shapes-{number}.zarr"
        )
        for harmonic in ds.harmonic.values:
            first = ds[["axis_short", "axis_long", "straightness", "angle"]].sel(harmonic=harmonic)
            print_row(f"{name} = {harmonic}: first loops", first.to_dataframe().reset_index())
            print_row(
                "Their daughters", cl.daughters(ds.sel(harmonic=harmonic)).query("stable and generation > 0")
            )
