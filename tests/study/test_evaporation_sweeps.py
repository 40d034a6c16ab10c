"""Lives in sweeps, tables and `inspect`. The truth for each is `evaporate` on the same loop."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import cosmicloops as cl
from cosmicloops.measures.lives import NO_LIFE
from cosmicloops.runner import worker
from cosmicloops.support.journal import add_to_journal, read_journal
from cosmicloops.sweep.job import SweepJob
from cosmicloops.tables.job import TableJob
from helpers import assert_same_results, background, command, refusal, wait_for, write_yaml

pytestmark = [
    pytest.mark.usefixtures("kernels"),
    pytest.mark.filterwarnings("ignore::cosmicloops.CosmicLoopsWarning"),
]

SEGMENTS = 16
PLAIN = {
    "seed": 1,
    "family": "random_walk",
    "harmonics": 4,
    "cutoffs": [0.05, 0.3],
    "batches": 2,
    "batch_size": 2,
}
SWEEP = PLAIN | {"measure": ["daughters", "evaporation"], "evaporation_segments": SEGMENTS}


def run(config, store="sweep.zarr"):
    return cl.run(config, store, workers=1, progress=False)


def life_of(loop):
    return cl.evaporate(loop, segments=SEGMENTS, progress=False)


@pytest.fixture(scope="module")
def swept(tmp_path_factory, kernels):
    """It was finished first, and then given the measure."""
    store = tmp_path_factory.mktemp("lives") / "lives.zarr"
    run(PLAIN, store)
    return store, run(SWEEP, store).load()


@pytest.mark.slow
def test_a_sweep_has_the_life_of_each_stable_loop_and_daughter(swept):
    store, dataset = swept
    point = dataset.sel(harmonic=4, cutoff=0.05)
    rows = cl.daughters(point)
    loops = {place: cl.sweep_loop(dataset, 4, *place) for place in np.ndindex(2, 2)}
    lives = [life_of(each) for loop in loops.values() for each in cl.fragment(loop, 0.05).daughters]
    assert 0 < point.n_lives == point.n_stable < point.n_daughter_lives == len(lives)
    assert not (store / ".lives").exists()

    histories = xr.concat([life.history for life in lives], "life")
    end = histories.isel(evaporated=-1)
    np.testing.assert_allclose(rows.life_gamma_at_end, end.gamma)
    np.testing.assert_allclose(rows.life_span, end.time + end.mass / end.gamma)
    np.testing.assert_allclose(
        rows.life_first_crossing, np.array([life.first_crossing for life in lives], float)
    )
    assert rows.life_status.tolist() == [bool(life.note) for life in lives]
    for name in ("gamma", "time", "shed", "spectrum", "wiggles"):
        np.testing.assert_allclose(point[f"mean_daughter_life_{name}_by_stage"], histories[name].mean("life"))
        whole = histories[name].isel(life=np.flatnonzero(rows.generation == 0))
        np.testing.assert_allclose(point[f"mean_life_{name}_by_stage"], whole.mean("life"))
    assert point.mean_daughter_life_crossed_by_stage[-1] == rows.life_first_crossing.notna().mean()


def test_no_change_to_one_byte_of_a_journal_gives_another_result():
    results = {"life": {"gamma": 51.25, "note": "Γ", "span": float("inf")}, "row": [{"cusps": 2}]}
    file = Path("journal")
    add_to_journal(file, results)
    assert read_journal(file) == results
    content = file.read_bytes()
    for place in range(len(content)):
        file.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        found = read_journal(file)
        assert len(found) < len(results)
        assert all(results[key] == result for key, result in found.items())


@pytest.mark.slow
def test_a_kill_loses_no_finished_life(swept):
    file = Path("config.zarr/.lives/4-0.jsonl")
    with background("run", write_yaml("config.yaml", SWEEP), "--workers", 1) as process:
        wait_for(lambda: read_journal(file))
        process.send_signal(signal.SIGKILL)
        process.wait()
    # One copy has a made-up life with a sound checksum, to show that a saved life is not followed again.
    shutil.copytree("config.zarr", "made-up.zarr")
    key, life = read_journal(file).popitem()
    life["numbers"]["gamma_at_end"] = 1e5
    add_to_journal(Path("made-up.zarr/.lives/4-0.jsonl"), {key: life})
    shutil.copytree("config.zarr", "altered.zarr")
    altered = file.read_text().replace('"gamma_at_end": ', '"gamma_at_end": 1000')
    Path("altered.zarr/.lives/4-0.jsonl").write_text(altered)
    # Γ samples harmonics up to 10⁹, so the last bits, in which two processes may differ, reach its seventh
    # digit.
    resumed = run(SWEEP, "config.zarr")
    means = [name for name in resumed if name.startswith("mean_") and "spectrum" not in name]
    xr.testing.assert_allclose(resumed[means], swept[1][means], rtol=1e-3, atol=1e-4)
    assert run(SWEEP | {"batches": 1}, "made-up.zarr").daughter_life_gamma_at_end.max() == 1e5
    assert run(SWEEP | {"batches": 1}, "altered.zarr").daughter_life_gamma_at_end.max() < 1000


@pytest.mark.slow
def test_the_report_and_inspect_draw_lives(swept):
    text = cl.report(swept[0], out="report")
    assert "Mean lives of the stable loops" in text and "Mean lives of the final daughters" in text
    assert {"evaporation.png", "daughter_evaporation.png", "evaporation_spectrum.csv"} <= set(
        os.listdir("report")
    )
    assert command("inspect", swept[0], "--batch", 0, "--index", 0, "--life", "life.png").exit_code == 0
    assert Image.open("life.png").width > 1000
    assert "only for a life" in refusal(
        "inspect", swept[0], "--batch", 0, "--index", 0, "--evaporation-segments", 50
    )


@pytest.mark.slow
def test_lives_of_different_resolutions_do_not_mix(swept):
    store = shutil.copytree(swept[0], "copy.zarr")
    with pytest.raises(cl.CosmicLoopsError, match=f"the store's evaporation was measured with {SEGMENTS}"):
        run(SWEEP | {"evaporation_segments": 20}, store)
    assert_same_results(run(PLAIN, store), swept[1])
    run(SWEEP | {"seed": 2, "batches": 1, "evaporation_segments": 18}, "other.zarr")
    with pytest.raises(cl.CosmicLoopsError, match="evaporation_segments is 18 and not 16"):
        cl.load(store, "other.zarr")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"measure": []}, "add evaporation to measure"),
        ({"evaporation_segments": 5000}, "evaporation_segments"),
    ],
)
def test_a_config_that_misuses_the_segments_is_refused(keys, message):
    assert message in refusal("run", write_yaml("config.yaml", SWEEP | keys))


@pytest.mark.slow
def test_guided_lives_are_weighted():
    config = {"harmonics": 5, "cutoffs": 0.126, "sampling": "guided", "batches": 2, "batch_size": 2}
    dataset = run(config | {"measure": ["evaporation"], "evaporation_segments": SEGMENTS}).squeeze().load()
    expected = dataset.life_gamma_at_birth.weighted(dataset.weight.fillna(0)).mean()
    assert dataset.n_lives >= 2
    np.testing.assert_allclose(
        [dataset.mean_life_gamma_at_birth, dataset.mean_life_gamma_by_stage[0]], expected
    )


@pytest.mark.slow
def test_a_table_has_each_life_or_says_why_not():
    circle = cl.Loop.from_fourier(np.eye(3)[None, :2], np.eye(3)[None, :2])
    loops = [cl.turok_loop(0.3, 2.0), circle]
    table = cl.tabulate(
        loops, measure=["evaporation"], evaporation_segments=SEGMENTS, workers=1, progress=False
    )
    assert table.life_gamma_at_end[0] == pytest.approx(life_of(loops[0]).history.gamma[-1].item(), rel=1e-4)
    assert table.life_status[1] == "impossible" and "cannot be evolved" in table.note[1]


@pytest.mark.slow
def test_a_killed_table_keeps_the_lives_of_an_unfinished_loop():
    cl.save_loop(cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2]), "loop.yaml")
    file, hold = Path("table.csv.unfinished").absolute(), Path("hold").absolute()
    hold.touch()
    Path("mine.py").write_text(
        "import os, time\n"
        "def wait(loop):\n"
        f"    while os.path.exists({str(file)!r}) and os.path.exists({str(hold)!r}):\n"
        "        time.sleep(0.1)\n"
        "    return 0\n"
    )
    arguments = ["tabulate", "loop.yaml", "--rows", "daughters", "--cutoff", 0.5, "--workers", 1]
    arguments += ["--measure", "evaporation,mine:wait", "--evaporation-segments", SEGMENTS]
    with background(*arguments):
        wait_for(lambda: read_journal(file))
    hold.unlink()
    key, life = next(iter(read_journal(file).items()))
    life["numbers"]["gamma_at_end"] = 1e5  # This shows that a saved life is not followed again.
    add_to_journal(file, {key: life})
    assert command(*arguments).exit_code == 0
    gamma = pd.read_csv("table.csv").life_gamma_at_end
    assert len(gamma) > 1 and gamma[0] > 10_000 and gamma.notna().all()


@pytest.fixture
def quick_lives(monkeypatch):
    """A sweep's workers are threads here, so a stand-in can take each life's place. It notes its loop."""
    followed = []

    def follow(loop, segments, on_progress):
        followed.append(loop.length)
        return NO_LIFE | {"numbers": {"status": 0, "span": loop.length}}

    monkeypatch.setattr(worker, "follow_life", follow)
    return followed


def test_each_life_is_followed_once_and_reaches_its_own_rows(quick_lives):
    rows = cl.daughters(run(SWEEP))
    np.testing.assert_allclose(rows.life_span, rows.length)
    assert len(quick_lives) == len(rows[["parent", "length", "birth"]].round(9).drop_duplicates()) < len(rows)
    assert not Path("sweep.zarr/.lives").exists()


def test_a_run_that_stops_keeps_its_lives_for_the_next(quick_lives, monkeypatch):
    whole = run(SWEEP, "whole.zarr")
    count = len(quick_lives)
    keep_life = SweepJob.keep_life
    kept = []

    def keep_three(*arguments):
        keep_life(*arguments)
        kept.append(arguments)
        if len(kept) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SweepJob, "keep_life", keep_three)
        run(SWEEP)
    quick_lives.clear()
    assert run(SWEEP).equals(whole)
    assert len(quick_lives) == count - 3


@pytest.mark.slow
def test_a_table_has_the_lives_of_one_loop_followed_side_by_side(monkeypatch):
    """Each life is a task, and several are handed out before the first comes back."""
    loop = cl.odd_harmonic_loop(theta_a=[1], phi_a=[3], tilt=1, theta_b=[2], phi_b=[2])
    events = []
    for name in ("call_of_life", "keep_life"):
        method = getattr(TableJob, name)
        monkeypatch.setattr(TableJob, name, lambda *given, n=name, m=method: events.append(n) or m(*given))
    options = {"measure": "evaporation", "evaporation_segments": SEGMENTS, "workers": 2, "progress": False}
    table = cl.tabulate(loop, rows="daughters", cutoff=0.5, **options)
    assert events.index("keep_life") > 1
    assert events.count("keep_life") == len(table) == table.life_span.count()
