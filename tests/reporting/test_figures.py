"""What makes a figure readable, checked on every kind of figure that the package draws."""

import ast
import re
import sys
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import cosmicloops as cl
from cosmicloops.reporting.directory import pictures_of
from cosmicloops.reporting.style import house_style
from helpers import SMALL, awkward_scan, figures

pytestmark = pytest.mark.filterwarnings("ignore::cosmicloops.CosmicLoopsWarning")

REPORTING = Path(cl.__file__).parent / "reporting"
# A function that calls one of these methods draws data.
DRAWING = {"plot", "errorbar", "stairs", "hist2d", "imshow", "pcolormesh", "fill_between", "fill_betweenx"}


def run(config, store):
    return cl.run(config, store, workers=1, progress=False)


@pytest.fixture(scope="module")
def one_batch(tmp_path_factory, kernels):
    config = SMALL | {"cutoffs": [0.05, 0.1, 0.2, 0.3], "batches": 1, "batch_size": 12}
    store = tmp_path_factory.mktemp("figures") / "one.zarr"
    return run(config | {"measure": ["cusps", "fragments"]}, store)


def faults_of(figure):
    """Each legend, title or label that leaves the figure, and each legend that covers another or any axes."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    flat = [axes for axes in figure.axes if axes.name != "3d"]
    legends = [axes.get_legend() for axes in figure.axes if axes.get_legend()]
    texts = list(figure.texts)
    for axes in flat:
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label]
        for axis in (axes.xaxis, axes.yaxis) if axes.name == "rectilinear" else ():
            low, high = sorted(axis.get_view_interval())
            texts += [tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
    faults = []
    for artist in [*legends, *(text for text in texts if text.get_visible() and text.get_text())]:
        if not all(map(figure.bbox.padded(1).contains, *artist.get_window_extent(renderer).corners().T)):
            faults.append(f"{artist} leaves the figure")
    boxes = [legend.get_window_extent(renderer) for legend in legends]
    if any(box.overlaps(axes.bbox) for box in boxes for axes in flat):
        faults.append("a legend covers some axes")
    if any(first.overlaps(second) for first, second in combinations(boxes, 2)):
        faults.append("two legends overlap")
    return faults


def assert_readable(dataset):
    with house_style():
        pictures = list(pictures_of(dataset))
        faults = {picture.name: faults_of(picture.figure) for picture in pictures}
    assert pictures and {name: found for name, found in faults.items() if found} == {}
    for name, figure, caption, _ in pictures:
        assert re.fullmatch(r"[A-Z].{30,}\.", caption), name
        labels = [label for axes in figure.axes for label in (axes.get_xlabel(), axes.get_ylabel())]
        assert [label for label in labels if "mean_" in label] == [], name


def functions_that_draw():
    found = set()
    for file in REPORTING.rglob("*.py"):
        for function in ast.walk(ast.parse(file.read_text())):
            calls = ast.walk(function) if isinstance(function, ast.FunctionDef) else ()
            if any(
                isinstance(call, ast.Call) and getattr(call.func, "attr", "") in DRAWING for call in calls
            ):
                found.add((file.name, function.name))
    return found


@contextmanager
def recording_calls():
    called = set()

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(str(REPORTING)):
            called.add((Path(frame.f_code.co_filename).name, frame.f_code.co_name))

    sys.setprofile(note)
    try:
        yield called
    finally:
        sys.setprofile(None)


def sweeps_of_every_kind():
    walks = {"seed": 1, "family": "random_walk", "harmonics": [3, 4], "cutoffs": [0.05, 0.3], "rejoin": True}
    walks |= {"batches": 2, "batch_size": 2, "evaporation_segments": 16, "radiation_rtol": 0.05}
    measures = ["cusps", "shape", "background", "bursts", "evaporation"]
    yield run(walks | {"measure": measures}, "measures.zarr")
    yield run(SMALL | {"harmonics": [3, 5, 7, 9, 11, 101]}, "direct.zarr")
    yield run(SMALL | {"harmonics": 3}, "one-harmonic.zarr")
    yield run(SMALL | {"sampling": "guided", "harmonics": [11, 21, 31, 201], "batches": 30}, "guided.zarr")
    yield cl.load("direct.zarr", "guided.zarr")
    parameters = {"angles": ["flat", "isotropic"], "b_harmonic": [1, 3]}
    yield run(SMALL | {"batches": 1, "parameters": parameters, "measure": ["cusps"]}, "scan.zarr")
    yield run(awkward_scan(), "words.zarr")


def write_free_spectrum(folder):
    Path(folder).mkdir()
    grid = np.linspace(-9, -5, 400)
    np.save(f"{folder}/freqs.npy", 3e-9 * np.arange(1, 4))
    np.save(f"{folder}/log10rhogrid.npy", grid)
    np.save(f"{folder}/density.npy", np.tile(-(((grid + 6.8) / 0.3) ** 2) / 2, (1, 3, 1)))


def draw_the_other_pictures(sweep):
    crossing = cl.odd_harmonic_loop(theta_a=[2], phi_a=[1], tilt=3, theta_b=[2], phi_b=[1])
    cl.inspect(crossing, rejoin=True, plot="plot.png", sphere="sphere.png", tree="tree.png")
    cl.animate_loop(crossing, "loop.gif", frames=2)
    cl.animate_cascade(cl.fragment(crossing, rejoin=True), "cascade.gif", frames=2)
    turok = cl.turok_loop(0.3, 2.0)
    radiation = {"spectrum": "spectrum.png", "sky": "sky.png", "waveform": "waveform.png"}
    cl.inspect(turok, life="life.png", evaporation_segments=16, **radiation)
    write_free_spectrum("pulsars")
    cl.save_background(cl.background(sweep), "background", detectors="lisa", pulsars="pulsars")
    rate = cl.burst_rate(turok, gmu=[1e-12, 1e-10])
    cl.plot_burst_rate(rate, Figure(figsize=(10, 6.4), layout="constrained")).savefig("bursts.png")


@pytest.mark.slow
def test_every_kind_of_figure_is_readable(monkeypatch, kernels):
    """A new figure fails this until it is drawn here, as every function that draws must have been called."""
    sweeps = list(sweeps_of_every_kind())
    for dataset in sweeps:
        assert_readable(dataset)
    saved = []
    savefig = Figure.savefig

    def keep(figure, *arguments, **options):
        saved.append(figure)
        savefig(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    with recording_calls() as called:
        for dataset in sweeps:
            figures(dataset)
        draw_the_other_pictures(sweeps[0])
    assert [fault for figure in saved for fault in faults_of(figure)] == []
    assert len(functions_that_draw()) > 25 and functions_that_draw() - called == set()


def test_the_check_finds_each_fault():
    figure = Figure(figsize=(3, 3))
    axes = figure.subplots()
    axes.plot([0, 1], label="line")
    axes.legend()
    axes.set_title("long " * 30)
    title, legend = faults_of(figure)
    assert "leaves the figure" in title and legend == "a legend covers some axes"


def test_the_figures_of_a_small_sweep_are_readable(one_batch):
    assert_readable(one_batch.isel(cutoff=[0, 1]))


def bars_of(container):
    return np.array(container.lines[2][0].get_segments())[..., 1].T


def test_a_point_from_one_batch_has_its_interval(one_batch):
    (bars,) = figures(one_batch)["intersection_0.1"].axes[0].containers
    point = one_batch.sel(cutoff=0.1)
    np.testing.assert_allclose(bars_of(bars), [point.p_intersect_low, point.p_intersect_high])


def test_a_point_from_several_batches_has_the_error_of_its_mean_and_their_scatter(small):
    of_mean, of_batches = figures(small)["intersection_0.126"].axes[0].containers
    crosses = small.verdict.sel(cutoff=0.126) == cl.Verdict.INTERSECTING
    error = crosses.std(["batch", "loop"]) / np.sqrt(200)
    np.testing.assert_allclose(np.ptp(bars_of(of_mean), axis=0) / 2, error)
    np.testing.assert_allclose(
        np.ptp(bars_of(of_batches), axis=0) / 2, crosses.mean("loop").std("batch", ddof=1)
    )


def test_a_mean_of_a_few_loops_is_hollow(one_batch):
    axes = figures(one_batch)["cusps"].axes[0]
    hollow = sum(len(line.get_xdata()) for line in axes.lines if line.get_markerfacecolor() == "white")
    assert hollow == ((one_batch.n_stable > 0) & (one_batch.n_stable < 5)).sum() > 0
