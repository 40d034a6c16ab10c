"""Loop files as other programs write them, and the physical size that each must keep."""

import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosmicloops as cl
from helpers import DATA, command, random_loops, random_polygons, refusal

TUROK = cl.turok_loop(0.3, 2.0)
U = np.arange(12) * 2 * np.pi / 12
SAMPLES = np.hstack([TUROK.a_prime(U), TUROK.b_prime(U)]).round(10)
SQUARE = {"a": [[3, 0, 0], [-3, 0, 0]], "b": [[0, 3, 0], [0, -3, 0]]}
SIGMA = np.linspace(0, 6, 23)


def size(loop):
    return loop.length * loop.scale


def write(text):
    Path("loop").write_text(text)


def save(saver, *arrays, **named):
    with open("loop", "wb") as file:
        saver(file, *arrays, **named)


def fortran(rows):
    return "\n".join("".join(f"{x:19.10E}".replace("E", "D") for x in row) for row in rows)


def mathematica(rows):
    return (
        "{" + ",\n".join("{" + ", ".join(f"{x:.10e}".replace("e", "*^") for x in r) + "}" for r in rows) + "}"
    )


def snapshot(loop, sigma, unit=1.0, t=0.0, digits=10, order=(0, 1, 2, 3, 4, 5)):
    columns = np.hstack([unit * loop.position(sigma, t) + 100, loop.string_velocity(sigma, t)]).round(digits)
    names = np.array(["x", "y", "z", "vx", "vy", "vz"])
    np.savetxt("loop", columns[:, order], header=" ".join(names[list(order)]))


SMOOTH_WRITERS = {
    "Fortran": lambda: write(fortran(SAMPLES)),
    "Fortran in lower case": lambda: write(fortran(SAMPLES).lower()),
    "Mathematica": lambda: write(mathematica(SAMPLES)),
    "Mathematica, wrapped and with precision marks": lambda: write(
        "(* Created with Put *)\n" + mathematica(SAMPLES).replace(", ", ", \n ", 7).replace("*^", "`16.*^")
    ),
    "pandas": lambda: pd.DataFrame(SAMPLES).to_csv("loop"),
    "pandas with no index": lambda: pd.DataFrame(SAMPLES).to_csv("loop", index=False),
    "pandas with tabs and u": lambda: pd.DataFrame(np.c_[U, SAMPLES]).to_csv("loop", sep="\t"),
    "npy": lambda: save(np.save, SAMPLES),
    "npy with u": lambda: save(np.save, np.c_[U, SAMPLES]),
    "npz of samples": lambda: save(np.savez_compressed, a_prime=SAMPLES[:, :3], b_prime=SAMPLES[:, 3:]),
    "npz of Fourier vectors": lambda: save(np.savez, a=TUROK.a, b=TUROK.b, drift=TUROK.drift),
    "JSON of samples": lambda: write(
        json.dumps({"a_prime": SAMPLES[:, :3].tolist(), "b_prime": SAMPLES[:, 3:].tolist()})
    ),
    "positions and velocities": lambda: snapshot(TUROK, U),
    "the same, reordered and closed": lambda: snapshot(TUROK, np.append(U, 0), order=(0, 3, 1, 4, 2, 5)),
    "titles that look like keys": lambda: write("scale: none\na_prime:\n# scale=log\n" + fortran(SAMPLES)),
}


@pytest.mark.parametrize("writer", SMOOTH_WRITERS)
def test_turoks_loop_as_others_write_it(writer):
    SMOOTH_WRITERS[writer]()
    loop = cl.load_loop("loop")
    assert (len(loop.a), len(loop.b)) == (3, 1) and loop.scale == pytest.approx(1)
    np.testing.assert_allclose(loop.position(SIGMA, 0.3), TUROK.position(SIGMA, 0.3), atol=1e-8)


POINTS = {"points_a": [[1, 1, 1], [4, 1, 1]], "points_b": [[0, 0, 0], [0, 3, 0], [0, 0, 0]]}
STEPS = pd.DataFrame([[half, *row] for half, rows in SQUARE.items() for row in rows])
POLYGON_WRITERS = {
    "JSON": lambda: write(json.dumps(SQUARE)),
    "npz": lambda: save(np.savez, **SQUARE),
    "npz of steps": lambda: save(np.savez, steps_a=SQUARE["a"], steps_b=SQUARE["b"]),
    "Mathematica": lambda: write("{" + ", ".join(map(mathematica, SQUARE.values())) + "}"),
    "Fortran": lambda: write("\n\n".join(map(fortran, SQUARE.values()))),
    "pandas": lambda: STEPS.to_csv("loop"),
    "points under words": lambda: write("Half,Point X,Point Y,Point Z\na,1,1,1\na,4,1,1\nb,0,0,0\nb,0,3,0\n"),
    "points in JSON": lambda: write(json.dumps(POINTS)),
    "points in a table": lambda: write("half,point_x,point_y,point_z\na,1,1,1\na,4,1,1\nb,0,0,0\nb,0,3,0\n"),
}


@pytest.mark.parametrize("writer", POLYGON_WRITERS)
def test_a_square_as_others_write_it(writer):
    POLYGON_WRITERS[writer]()
    loop = cl.load_loop("loop")
    np.testing.assert_allclose(loop.scale * np.array([loop.a, loop.b]), list(SQUARE.values()), atol=1e-12)


def every_kind():
    smooth, polygon = random_loops(21, 1)[0], random_polygons(9, 1)[0]
    firsts = [
        cl.Loop(smooth.a, smooth.b, smooth.drift, scale=12.9),
        cl.polygon_loop(74.6 * polygon.a, 74.6 * polygon.b),
    ]
    daughters = [cl.fragment(loop).daughters[1] for loop in firsts]
    return [*firsts, *daughters, daughters[1].at_rest(), cl.polygon_loop(1e55 * polygon.a, 1e55 * polygon.b)]


@pytest.mark.parametrize("suffix", ["txt", "csv", "tsv", "yaml", "json", "dat"])
def test_every_file_keeps_the_size_of_every_kind(suffix):
    loops = every_kind()
    assert [loop.scale for loop in loops[:4]] == pytest.approx([12.9, 74.6, 12.9, 74.6])
    for loop in loops:
        with warnings.catch_warnings(record=True) as lost:
            warnings.simplefilter("always")
            cl.save_loop(loop, f"loop.{suffix}")
        loaded = cl.load_loop(f"loop.{suffix}")
        assert size(loaded) == pytest.approx(size(loop), rel=1e-12)
        assert lost or len(cl.find_cusps(loaded)) == len(cl.find_cusps(loop))
        assert not lost or suffix == "dat"


def test_a_tufts_file_keeps_its_length():
    numbers = np.fromfile(DATA / "tufts-loop.dat").reshape(2, -1)
    numbers[:, -10:] *= 81
    numbers.tofile("long.dat")
    loop = cl.load_loop("long.dat")
    assert (loop.length, size(loop)) == (2 * np.pi, pytest.approx(81))
    cl.save_loop(loop, "again.dat")
    assert [lengths.sum() for _, lengths in tufts_halves("again.dat")] == pytest.approx([81, 81])
    assert "Physical length 81" in command("inspect", "long.dat").stdout
    assert json.loads(command("inspect", "long.dat", "--json").stdout)["scale"] == pytest.approx(loop.scale)


def tufts_halves(path):
    """The tangents and lengths of each half, as that code reads them."""
    numbers = np.fromfile(path)
    for _ in "ab":
        count = int(numbers[0])
        yield numbers[1 : 4 * count + 1].reshape(count, 4), numbers[4 * count + 2 : 5 * count + 2]
        numbers = numbers[5 * count + 2 :]


@pytest.mark.parametrize("unit", [0.3, 1, 2, 7.5, 1000])
@pytest.mark.parametrize("decimals", [15, 5])
def test_no_segment_of_a_tufts_file_is_longer_than_1_and_the_loop_comes_back(unit, decimals):
    """Steps that were in line to begin with stay apart."""
    a = np.array([[1, 0, 0], [1, 0, 0], [-1, 3**0.5, 0], [-1, -(3**0.5), 0]]).round(decimals)
    loop = cl.polygon_loop(unit * a, unit * a[:, [2, 0, 1]])
    cl.save_loop(loop, "loop.dat")
    for tangents, lengths in tufts_halves("loop.dat"):
        assert lengths.max() <= 1
        assert (np.linalg.norm(tangents, axis=1) - 1).max() < 1e-14
        np.testing.assert_allclose(lengths @ tangents / unit, 0, atol=1e-5)
    again = cl.load_loop("loop.dat")
    np.testing.assert_allclose([again.a, again.b], [loop.a, loop.b], atol=1e-12)
    assert again.scale == pytest.approx(loop.scale)
    assert again.rounding == pytest.approx(loop.rounding)


def test_a_loop_too_long_to_divide_for_the_tufts_code_has_a_warning():
    loop = cl.load_loop(DATA / "tufts-loop.dat")
    with pytest.warns(cl.CosmicLoopsWarning, match="refuses segments longer than 1"):
        cl.save_loop(cl.polygon_loop(1e20 * loop.a, 1e20 * loop.b), "loop.dat")
    np.testing.assert_allclose(cl.load_loop("loop.dat").a, loop.a, atol=1e-12)


@pytest.mark.parametrize("repeats", [False, True])
def test_a_named_column_of_sigma_or_a_comment_gives_samples_a_size(repeats):
    rows = np.arange(12 + repeats)
    table = np.c_[rows * 469 / 12, SAMPLES[rows % 12]]
    np.savetxt("loop", table, header="sigma ax ay az bx by bz")
    assert size(cl.load_loop("loop")) == pytest.approx(469)
    np.savetxt("loop", table)  # A column with no name may be only an index.
    assert cl.load_loop("loop").scale == 1
    np.savetxt("loop", table, header="scale=2.5")
    assert cl.load_loop("loop").scale == 2.5


@pytest.mark.slow
def test_a_long_rounded_snapshot_of_a_moving_loop_gives_its_size_and_its_future():
    loop = random_loops(3, 1)[0].boosted([0.2, 0, 0.1])
    snapshot(loop, np.arange(2000) * 2 * np.pi / 2000, unit=7.0, t=0.4, digits=6)
    loaded = cl.load_loop("loop")
    assert isinstance(loaded, cl.Loop) and loaded.scale == pytest.approx(7, rel=1e-6)
    np.testing.assert_allclose(loaded.string_velocity(SIGMA, 1), loop.string_velocity(SIGMA, 1.4), atol=1e-4)


def test_the_corners_of_a_polygon_with_its_sides_velocities_give_that_polygon():
    loop, t = random_polygons(9, 1)[0].boosted([0.2, 0, 0.1]), 0.4
    u, v = (np.cumsum(np.linalg.norm(half, axis=1)) for half in (loop.a, loop.b))
    corners = np.sort(np.concatenate([u + t, v - t]) % (2 * np.pi)) + 1e-12
    snapshot(loop, corners, unit=3.0, t=t)
    loaded = cl.load_loop("loop")
    assert loaded.scale == pytest.approx(3, rel=1e-7) and 0 < loaded.rounding < 1e-7
    np.testing.assert_allclose(
        loaded.position(SIGMA, 1), loop.position(SIGMA + corners[0], t + 1) - t * loop.velocity, atol=1e-6
    )


@pytest.mark.parametrize("comment", ["scale=7", "Scale = 7", "scale: 7", "scale=0.7D+01"])
def test_spellings_of_the_scale(comment):
    np.savetxt("loop", SAMPLES, header=comment)
    assert cl.load_loop("loop").scale == 7


@pytest.mark.parametrize("step", [1, 30])
def test_a_column_that_may_be_an_index_or_degrees_gives_a_warning(step):
    np.savetxt("loop", np.c_[np.arange(12) * step, SAMPLES], header="u ax ay az bx by bz")
    with pytest.warns(cl.CosmicLoopsWarning, match=f"length of {12 * step}"):
        cl.load_loop("loop")


def test_text_saved_under_a_numpy_name_gives_a_warning():
    with pytest.warns(cl.CosmicLoopsWarning, match="numpy cannot read"):
        cl.save_loop(TUROK, "loop.npz")


def test_unit_vectors_under_ambiguous_names_give_a_warning():
    save(np.savez, a=SAMPLES[:, :3], b=SAMPLES[:, 3:])
    with pytest.warns(cl.CosmicLoopsWarning, match="a_prime and b_prime"):
        assert isinstance(cl.load_loop("loop"), cl.Polygon)


def positions_as_steps(shift):
    polygon = random_polygons(30, 1)[0]
    halves = [np.cumsum(half, axis=0) - half[0] + shift for half in (polygon.a, polygon.b)]
    write("\n\n".join(map(fortran, halves)))


def bomb():
    with zipfile.ZipFile("loop", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", bytes(41 * 10**6))


def spreadsheet():
    with zipfile.ZipFile("loop", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")


def cut_short():
    save(np.save, SAMPLES)
    Path("loop").write_bytes(Path("loop").read_bytes()[:-9])


REFUSED = {
    "positions from the origin": (lambda: positions_as_steps(0), "look like positions"),
    "positions far away": (lambda: positions_as_steps(50), "cl.polygon_from_points(a, b)"),
    "an unnamed snapshot": (lambda: save(np.save, SAMPLES * 0.5), "under the header x y z vx vy vz"),
    "velocities in km/s": (lambda: write("x y z vx vy vz\n" + fortran(SAMPLES * 3e5)), "in units of c"),
    "an uneven snapshot": (lambda: snapshot(TUROK, U + 0.3 * np.sin(U)), "evenly spaced in σ"),
    "a coarse snapshot": (lambda: snapshot(TUROK, np.arange(256) * np.pi / 128, digits=3), "six decimals"),
    "positions alone": (lambda: write("x y z\n" + fortran(SAMPLES[:, :3])), "x y z vx vy vz"),
    "a transposed array": (lambda: save(np.save, SAMPLES.T), "transpose"),
    "one point": (lambda: write("x y z vx vy vz\n1 2 3 0 0 0\n"), "fewer than three points"),
    "an array of steps": (lambda: save(np.save, np.eye(3)), "steps_a and steps_b"),
    "unnamed arrays": (lambda: save(np.savez, np.eye(3), np.eye(3)), "unknown key 'arr_0'"),
    "objects": (lambda: save(np.save, np.array([{}])), "holds Python objects"),
    "complex numbers": (lambda: save(np.save, SAMPLES + 0j), "real numbers"),
    "a negative scale": (lambda: save(np.savez, **SQUARE, scale=-1), "scale: should be greater than 0"),
    "a cut file": (cut_short, "damaged"),
    "a spreadsheet": (spreadsheet, "save a spreadsheet as CSV"),
    "too much": (bomb, "limit of 40 MB"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_the_cause(case):
    writer, message = REFUSED[case]
    writer()
    assert message in refusal("inspect", "loop")


def test_steps_that_nearly_close_are_not_called_positions():
    polygon = random_polygons(30, 1)[0]
    with pytest.raises(cl.CosmicLoopsError, match="If the rows are positions"):
        cl.polygon_loop(polygon.a[1:], polygon.b)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("step-3.dat", bytes(range(256))),
        ("loops.dat", np.array([12.0, 0.3, 0.7]).tobytes()),
        ("run-gljk.dat", b"50.1 1.0 0.04\n50.0 0.99 0.04\n"),
    ],
    ids=["dump", "log", "history"],
)
def test_the_tufts_codes_other_files_are_named(name, content):
    Path(name).write_bytes(content)
    assert "read-distribute-loops" in refusal("inspect", name)
