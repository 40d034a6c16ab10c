"""The one reader of tables: each is understood in full, or is refused with the cause.

Setting TABLE_SEEDS lengthens the random tests.
"""

import json
import os
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosmicloops as cl
import table_forms as forms
from helpers import random_polygons
from table_forms import HAZARDS, KINDS, of_dof, of_loop, of_spectrum

SEEDS = int(os.environ.get("TABLE_SEEDS", 80))
SPECTRUM = {1: 14, 2: 7, 3: 4}
DOF = [[1e-8, 3.36, 3.91], [1e-2, 10.75, 10.75], [1, 75, 74], [1000, 106, 106]]
SWAPPED = [[t, g_s, g] for t, g, g_s in DOF]
IN_MEV = [[1000 * t, g, g_s] for t, g, g_s in DOF]


def file_of(text):
    Path("table").write_text(text, encoding="utf-8")
    return "table"


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def as_source(given):
    return file_of(given) if isinstance(given, str) else given


def truth(kind):
    return kind.read(file_of(forms.clean(kind).text()))


@pytest.mark.parametrize("name", KINDS)
def test_every_ordinary_form_is_read(name):
    kind = KINDS[name]
    expected = truth(kind)
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        draft = forms.ordinary(kind, rng)
        try:
            found = kind.read(forms.save(draft, rng))
        except cl.CosmicLoopsError as error:
            pytest.fail(f"Seed {seed}: {error}\n{draft.text()}")
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9, err_msg=draft.text())


@pytest.mark.parametrize("name", KINDS)
def test_a_spoilt_table_gives_the_clean_result_or_the_cause(name):
    kind, refused = KINDS[name], 0
    expected = truth(kind)
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        spoil, has_header, cause = HAZARDS[seed % len(HAZARDS)]
        draft = forms.ordinary(kind, rng, has_header=has_header)
        spoil(draft, rng)
        try:
            found = kind.read(forms.save(draft, rng))
        except cl.CosmicLoopsError as error:
            assert re.search(cause, str(error)), f"Seed {seed}:\n{draft.text()}"
            refused += 1
        else:
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9, err_msg=draft.text())
    assert refused > SEEDS / 2


def loop_files():
    """The bytes of each form of loop file that is not a plain table."""
    polygon = random_polygons(9, 1)[0]
    loops = [forms.TUROK, polygon, cl.fragment(polygon).daughters[1], cl.fragment(cl.turok_loop(0.9, 3)).root]
    for loop in loops:
        for suffix in ("yaml", "json", "txt", "dat"):
            cl.save_loop(loop, f"loop.{suffix}")
            yield Path(f"loop.{suffix}").read_bytes()
    samples = np.transpose(KINDS["samples"].values)
    np.save("loop.npy", samples)
    np.savez("loop.npz", steps_a=polygon.a, steps_b=polygon.b)
    np.savez_compressed("packed.npz", a_prime=samples[:, :3], b_prime=samples[:, 3:])
    yield from (Path(name).read_bytes() for name in ("loop.npy", "loop.npz", "packed.npz"))
    yield json.dumps(samples.tolist()).replace("[", "{").replace("]", "}").encode()
    yield b"theta_a: [1.47]\nphi_a: [1.9]\ntilt: 1.75\n"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cosmicloops.CosmicLoopsWarning")
def test_damaged_bytes_give_a_result_or_a_refusal_and_nothing_else():
    others, outcomes = list(loop_files()), set()
    warnings.simplefilter("error", RuntimeWarning)
    for seed in range(10 * SEEDS):
        rng = np.random.default_rng(seed)
        kind = forms.pick(rng, list(KINDS.values()))
        read, data = kind.read, forms.ordinary(kind, rng).text().encode()
        if seed % 2:
            read, data = of_loop, forms.pick(rng, others)
        Path("damaged").write_bytes(forms.damage(data, rng))
        try:
            assert np.isfinite(read("damaged")).all()
            outcomes.add("read")
        except cl.CosmicLoopsError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    "given",
    [
        "n, P_n\n1, 14.0\n2, 7.0\n3, 4.0\n",
        "1, 14.0\n2, 7.0\n3, 4.0\n",
        "n,log10(P_n)\n1,1.146128\n2,0.845098\n3,0.602060\n",
        "   n  P_n\n0  1   14\n1  2    7\n2  3    4\n",
        "0,1\n1,14\n2,7\n3,4\n",
        ",0,1\n0,1,14\n1,2,7\n2,3,4\n",
        "| n | P_n |\n|---|---|\n| 1 | 14 |\n| 2 | 7 |\n| 3 | 4 |\n",
        "run,7\nn,P_n\n1,14\nn,P_n\n2,7\n3,4\n",
        "# n and P_n of run 7\n1 14\n2 7\n3 4\n",
        "# Column 1: P_n\n# Column 2: n\n14 1\n7 2\n4 3\n",
        "n,P_n,note\n1,14\n2,7,checked\n3,4\n",
        "n k P_n\n1 0.5 14\n2 1.0 7\n3 1.5 4\n",
        '{{"P_n", "n"}, {14, 1}, {7, 2}, {4, 3}}',
        pd.DataFrame({"log10(P_n)": np.log10([14, 7, 4]), "harmonic": [1, 2, 3]}),
        pd.DataFrame({"P_n": [14, 7, 4], "error": 0.1, "n": [1, 2, 3]}).set_index("n"),
        "log10(n),P_n\n0,14\n0.3010,7\n0.4771,4\n",
        "{1, 14.}\n{2, 7.}\n{3, 4.}\n",
        "n P_n # from run 7\n1 14\n2 7 # checked\n3 4\n",
        pd.DataFrame(SPECTRUM.items(), columns=["# n", "P_n"]),
        pd.DataFrame(SPECTRUM.items()),
        pd.Series(np.log(list(SPECTRUM.values())), list(SPECTRUM), name="ln P_n"),
        pd.Series(SPECTRUM, name="mine"),
        np.array([(14, 1), (7, 2), (4, 3)], [("P_n", float), ("n", int)]),
    ],
    ids=lambda given: repr(given) if isinstance(given, str) else type(given).__name__,
)
def test_a_spectrum_as_people_save_it(given):
    np.testing.assert_allclose(of_spectrum(as_source(given)), of_spectrum(SPECTRUM), rtol=1e-6)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("n P_n\n1 14 0.1\n2 7 0.1\n3 4 0.1\n", "header has 2 names, and the rows have 3"),
        ("n,,P_n\n1,14,5\n2,,7\n", "values and no heading"),
        ("id n P_n\n0 1 14 0.1\n1 2 7 0.1\n", "header has 3 names, and the rows have 4"),
        ("n,P_n,error\n1,14,0.1\n2,0.1\n", "line 3 has 2 columns"),
        ("n P_n error\n1 14\n2 7\n", "header has 3 names, and the rows have 2"),
        ("1 14 0.1\n2 7 0.1\n", "3 columns of numbers, and no header"),
        ("n,P_n\n1 14\n2,7\n3,4\n", "line 2 has 1 column"),
        ("1;14\n2,7\n3,4\n", "line 1 has 1 column"),
        ("one 14\n2 7\n3 4\n", "line 1: 'one' is not a number"),
        ("1,14\nn,P_n\n2,7\n", "line 2 and the top of the table"),
        ("n,P_n\n1,20\n2,#N/A\n", "line 3: '#N/A' is not a number"),
        ("n,P_n\n1,14\n####,7\n3,4\n", "line 3"),
        ("n,P_n\n1,14\n2,7\nTotal,21\n", "line 4: 'Total' is not a number"),
        ("n P_n\n1 14\n.. ...\n9 1\n", "line 3"),
        ("n,n^(4/3) P_n\n1,14\n2,17\n", "No column is known as P_n"),
        ("n,P_n/Gamma\n1,0.3\n2,0.1\n", "No column is known as P_n"),
        ("# freq amp\n1 14\n2 7\n", "No column is known as n or P_n"),
        ("n,log(P_n)\n1,1.1\n2,0.8\n", "does not give its base"),
        ("# log10 of the power in each harmonic\n1 1.1\n2 0.8\n", "holds logarithms"),
        ("# n vs log10P\n1 1.1\n2 0.8\n", "holds logarithms"),
        ("n P_n # log10\n1 1.1\n2 0.8\n", "holds logarithms"),
        ("# P_n is given as log10\nn P_n\n1 1.1\n2 0.8\n", "holds logarithms"),
        ("# n vs n^(4/3) P_n\n1 14\n2 17\n", "multiplied by something"),
        ("# n, P_n in units of 1e-3\n1 14\n2 7\n", "multiplied by something"),
        ("14 1\n7 10\n4 100\n", "second column looks like n"),
        (np.ma.array([14, 7, 4, 99], mask=[0, 0, 0, 1]), "missing or infinite"),
        ("n,P_n,P_n\n1,14,13\n2,7,6\n", "both mean P_n"),
        ("# P_n n\nn P_n\n1 14\n2 7\n", "lines 1 and 2 are different headers"),
        ("14 1\n7 2\n4 3\n", "second column looks like n"),
        ("1\t20\n100\t1\n10,000\t0.01\n", "no mark between the thousands"),
        ("1;20\n2.000;1\n", "no mark between the thousands"),
        ("1\t1,250\n2\t7\n", "decimals or thousands"),
        ("1\t20.5\n2\t0,01\n", "both commas and points"),
        ("{{1, 14}, {2, 7}, {3, 4", "braces"),
        ("", "no table of numbers"),
        (pd.DataFrame({"n": [1, 2], "error": [14, 7]}), "No column is known as P_n"),
        (pd.DataFrame({"n": [1, 2], "P_n": [14, None]}), "row 2: 'nan' is not a number"),
        (pd.Series({1: 1.1, 2: 0.8}, name="log power"), "does not give its base"),
    ],
    ids=lambda each: each if isinstance(each, str) and "\n" not in each else "",
)
def test_a_spectrum_that_is_not_understood_is_refused(given, cause):
    with pytest.raises(cl.CosmicLoopsError, match=cause):
        cl.background(as_source(given), 1e-10, 1e-9)


@pytest.mark.parametrize(
    "given",
    [
        "T,g_s,g_rho\n" + lines(SWAPPED, ","),
        "Temperature (MeV),g,g_s\n" + lines(IN_MEV, ","),
        "T,g,g_s\nMeV,,\n" + lines(IN_MEV, ","),
        "# T g g_s\n# MeV - -\n" + lines(IN_MEV),
        "T g g_s\n[MeV] [1] [1]\n" + lines(IN_MEV),
        "# T (GeV)  heff  geff\n" + lines(SWAPPED),
        "# Columns: T, g_s, g\n" + lines(SWAPPED),
        "# The rows are even in log(T).\n# Columns:\n# 1. T [GeV]   2. f [Hz]   3. g_*s   4. g_*rho\n#\n"
        + lines([t, 1e-8 * t, g_s, g] for t, g, g_s in DOF),
        "# g(T), with a crossover at 155 MeV\n4\n" + lines(DOF),
        "T g g_s\n" + lines([number, *row] for number, row in enumerate(DOF, 1)),
        pd.DataFrame(SWAPPED, columns=["T", "heff", "geff"]),
        pd.DataFrame(IN_MEV, columns=["T [MeV]", "g_*", "g_*s"]).set_index("T [MeV]"),
    ],
    ids=lambda given: repr(given[:30]) if isinstance(given, str) else "DataFrame",
)
def test_degrees_of_freedom_as_people_save_them(given):
    np.testing.assert_allclose(of_dof(as_source(given)), of_dof(DOF), rtol=1e-12)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (lines(SWAPPED), "g_s exceeds g today"),
        (SWAPPED, "g_s exceeds g today"),
        (pd.DataFrame(SWAPPED), "g_s exceeds g today"),
        (lines(IN_MEV), "Standard Model if T is in MeV"),
        ("T g g_s\n" + lines(IN_MEV), "Standard Model if T is in MeV"),
        ("# Temperatures are in keV.\nT g g_s\n" + lines(DOF), "line 1 seems to give a unit for T"),
        ("T g g_s # T in MeV\n" + lines(DOF), "line 1 seems to give a unit for T"),
        ("# T: MeV\nT g g_s\n" + lines(DOF), "line 1 seems to give a unit for T"),
        ("T g g_s\nMeV\n" + lines(DOF), "line 2 seems to give a unit for T"),
        ("T (meV) g g_s\n" + lines(DOF), "No column is known as T"),
        ("T g sqrt(g_s)\n" + lines(DOF), "No column is known as g_s"),
        ("# The columns are T, g_s and g.\n1e-5 4 4\n1 60 70\n", "in another order"),
        (pd.DataFrame(DOF, columns=["T", "a", "b"]), "No column is known as g or g_s"),
    ],
    ids=lambda each: each if isinstance(each, str) and "\n" not in each else "",
)
def test_degrees_of_freedom_that_are_not_understood_are_refused(given, cause):
    with pytest.raises(cl.CosmicLoopsError, match=cause):
        cl.background([50], 1e-10, 1e-9, cosmology=cl.Cosmology(dof=as_source(given)))


def test_a_stated_unit_is_believed_however_odd_the_physics():
    found = of_dof(file_of("T (GeV), g, g_s\n" + lines(IN_MEV, ",")))
    assert found[0, -1] == pytest.approx(np.interp(4, np.log10([10, 1000, 1e6]), [10.75, 75, 106]))


A_STEPS, B_STEPS = lines(forms.STEPS[:3]), lines(forms.STEPS[3:])


@pytest.mark.parametrize(
    "text",
    [
        f"b:\n{B_STEPS}a:\n{A_STEPS}",
        f"# bx by bz\n{B_STEPS}# ax ay az\n{A_STEPS}",
        f"3\n{A_STEPS}3\n{B_STEPS}",
        f"{A_STEPS}\n{B_STEPS}".replace("1.5", "15*^-1"),
        "\n".join([lines(2 * forms.STEPS[:3]), lines(2 * forms.STEPS[3:]), "#" * 20_000, "# scale=0.5"]),
    ],
    ids=["b first", "b first, by the headers", "counts of rows", "*^ with no braces", "a scale at the end"],
)
def test_blocks_of_steps(text):
    np.testing.assert_allclose(of_loop(file_of(text)), truth(KINDS["steps"]), atol=1e-12)


SAMPLE_LINES = lines(np.transpose(KINDS["samples"].values))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("bx by bz ax ay tz\n" + SAMPLE_LINES, "No column is known as az"),
        ("0.5 0.3\n" + SAMPLE_LINES, "line 1 has 2 columns"),
        ("# The columns are bx by bz, and then ax ay az.\n" + SAMPLE_LINES, "in another order"),
        (f"x[m] y[km] z[m]\n{A_STEPS}\n{B_STEPS}", "in different units"),
        (f"x y z\n{A_STEPS}z y x\n{B_STEPS}", "different headers"),
        (f"{A_STEPS}7\n{B_STEPS}", "line 4 has 1 column"),
        (f"# scale=2\n{A_STEPS}\n{B_STEPS}# scale=3", "two values of scale"),
    ],
    ids=lambda each: "" if "\n" in each else each,
)
def test_a_loop_that_is_not_understood_is_refused(text, cause):
    with pytest.raises(cl.CosmicLoopsError, match=cause):
        cl.load_loop(file_of(text))
