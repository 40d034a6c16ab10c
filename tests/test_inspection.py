import json
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import cosmicloops as cl
from helpers import REFERENCE_LOOPS, command, reference_loop, refusal

RECORD = REFERENCE_LOOPS[9]


def test_a_loop_file_as_text_json_and_pictures():
    cl.save_loop(reference_loop(RECORD), "loop.yaml")
    pictures = ["--plot", "a.png", "--sphere", "b.png", "--tree", "c.png", "--animate", "d.gif"]
    text = command("inspect", "loop.yaml", *pictures).stdout
    assert "3/3 loop: intersecting" in text and f"Cusps in a period: {RECORD['cusps']}" in text
    assert all(Image.open(name).width > 400 for name in pictures[1::2]) and Image.open("d.gif").n_frames == 60
    record = json.loads(command("inspect", "loop.yaml", "--json", "--fragments").stdout)
    assert (len(record["crossings"]), len(record["cusps"])) == (RECORD["crossings"], RECORD["cusps"])
    assert sum(daughter["length"] for daughter in record["daughters"]) == pytest.approx(2 * np.pi)
    assert "end its name with" in refusal("inspect", "loop.yaml", "--plot", "a.doc")
    assert "named twice" in refusal("inspect", "loop.yaml", "--save", "./loop.yaml")


def test_the_loops_of_a_store(small):
    (store,) = json.loads(small.attrs["source"])
    places = cl.stable_loops(cl.load(store), cutoff=0.126)
    assert len(places) == small.n_stable.sel(cutoff=0.126).sum()
    assert {cl.classify(cl.sweep_loop(small, *place)) for place in places} == {cl.Verdict.STABLE}
    assert cl.stable_loops(small.sel(harmonic=9, cutoff=0.126)) == [
        place for place in places if place[0] == 9
    ]
    assert cl.stable_loops(small.transpose("loop", ...), cutoff=0.126) == places
    suggested = re.search(r"A stable one is (.*)\.", refusal("inspect", store, "--harmonic", 9))[1].split()
    assert "9/9 loop: stable" in command("inspect", store, *suggested, "--save", "stable.yaml").stdout
    assert cl.classify(cl.load_loop("stable.yaml")) == cl.Verdict.STABLE
    assert "no harmonic 4; it has 3, 5, 7, 9" in refusal(
        "inspect", store, "--harmonic", 4, "--batch", 0, "--index", 0
    )


def test_marks_lie_on_their_curves():
    loop = reference_loop(RECORD)
    first = cl.find_crossings(loop)[0]
    marks = np.array(cl.plot_loop(loop, Figure().add_subplot(projection="3d")).lines[1].get_data_3d()).T
    np.testing.assert_allclose(marks[0], loop.position(first.sigma2, first.t), atol=1e-10)
    marks = np.array(cl.plot_tangents(loop, Figure().add_subplot(projection="3d")).lines[-1].get_data_3d()).T
    on_a = np.array([loop.a_prime(cusp.sigma - cusp.t) for cusp in cl.find_cusps(loop)])
    near_side = np.isfinite(marks[:, 0])
    assert near_side.sum() == RECORD["cusps"] / 2
    np.testing.assert_allclose(marks[near_side], on_a[near_side], atol=1e-10)
    with pytest.raises(ValueError, match="projection='3d'"):
        cl.plot_loop(loop, Figure().add_subplot())


def test_the_tree_and_the_tables_give_the_number_of_each_daughter():
    dataset = cl.run(
        {"harmonics": 11, "cutoffs": 0.126, "batches": 1, "batch_size": 3, "measure": "daughters"}
    )
    rows = cl.daughters(dataset).query("loop == 2")
    whole = cl.inspect(dataset, batch=0, index=2, fragments=True)
    tree = [
        label.get_text() for label in cl.plot_cascade(whole.cascade, Figure().subplots()).get_yticklabels()
    ]
    assert len(rows) == len(tree) > 2
    for number, length in zip(rows.daughter, rows.length, strict=True):
        assert cl.inspect(dataset, batch=0, index=2, daughter=number).loop.length == length
        assert re.search(rf"^ +{number:.0f} +{length:.6f}", str(whole), re.MULTILINE)
        assert sum(label.startswith(f"daughter {number:.0f}: L = {length:.3f}") for label in tree) == 1
    assert cl.daughters(dataset.isel(daughter=slice(1, None))).daughter.isnull().all()
