from pathlib import Path

import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.study.config_reading import read_config, shipped_configs
from cosmicloops.support.settings import config_text
from helpers import AWKWARD_WORDS, ROOT, awkward_scan, refusal

LINES = {"seed": "10", "harmonics": "[3]", "cutoffs": "[0.001]", "batches": "10000"}
PLAIN = {"seed": 10, "harmonics": [3], "cutoffs": [0.001], "batches": 10_000}
PROFILE = "cores: 4\nmemory: 4GB\nwalltime: 1:00:00\n"


def config_file(encoding="utf-8", newline="\n", extra="", **changes):
    lines = [f"{key}: {value}  # δσ" for key, value in (LINES | changes).items() if value is not None]
    Path("config.yaml").write_bytes(newline.join([*lines, extra]).encode(encoding, errors="replace"))
    return "config.yaml"


@pytest.mark.parametrize(
    "options",
    [
        *({"encoding": name} for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1253")),
        {"newline": "\r\n"},
        {"cutoffs": "1e-3"},
        {"batches": "1e4"},
        {"batches": "1.0e4"},
        {"batches": "10_000"},
        {"harmonics": "3"},
        {"harmonics": "{start: 3, stop: 3}"},
        {"seed": "010"},
        {"method": "Exact"},
        {"b_harmonic": ""},
    ],
    ids=str,
)
def test_files_as_people_save_them(options):
    assert read_config(config_file(**options)) == read_config(PLAIN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bathces": "3"}, "unknown key 'bathces'; did you mean 'batches'?"),
        ({"extra": "seed: 3"}, "line 5: seed is given twice"),
        ({"harmonics": "[3, 4]"}, "harmonics: 4 is even"),
        ({"harmonics": "{start: 9, stop: 3}"}, "harmonics: start 9 is above"),
        ({"harmonics": "{start: 3, stop: 1e9}"}, "harmonics: 1000000000 is out of range"),
        ({"harmonics": None}, "harmonics: none is given"),
        ({"b_harmonic": "2"}, "b_harmonic: 2 is even"),
        ({"cutoffs": "0,126"}, "cutoffs: 0,126 has a comma"),
        ({"cutoffs": "[0,126]"}, "cutoffs: 0,126 has a decimal comma"),
        ({"cutoffs": "[1,5]"}, "cutoffs: 1,5 has a decimal comma"),
        ({"cutoffs": "[0.1, 3.2]"}, "cutoffs: the cutoff 3.2 is out of range"),
        ({"cutoffs": "0"}, "cutoffs: the cutoff 0 is out of range"),
        ({"cutoffs": ".nan"}, "cutoffs: '.nan' is not a number"),
        ({"cutoffs": None}, "cutoffs is missing"),
        ({"batches": "1.000"}, "batches: 1.000 could be"),
        ({"batches": "2.5"}, "batches: 2.5 is not a whole number"),
        ({"batches": "1e12"}, "batches: should be less than or equal to 10000000"),
        ({"batches": "1e999999999"}, "batches: '1e999999999' is far too large"),
        ({"batches": "yes"}, "batches: 'yes' is not a number"),
        ({"method": "grid"}, "cutoffs: 0.001 rounds to no step"),
        ({"method": "newton"}, "method: should be 'exact' or 'grid'"),
        ({"family": "odd_harmonics"}, "did you mean 'odd_harmonic'?"),
        ({"relative_error": "0.1"}, "max_batches"),
        ({"extra": "measure: [cusps"}, "line 5"),
    ],
    ids=str,
)
def test_a_mistake_gets_one_message_and_no_store(options, message):
    assert message in refusal("run", config_file(**options))
    assert not Path("config.zarr").exists()


def test_python_values():
    config = read_config(
        PLAIN | {"harmonics": range(3, 8, 2), "cutoffs": np.array([0.2, 0.1]), "batches": 1e3}
    )
    assert (config.harmonics, config.cutoffs, config.batches) == ((3, 5, 7), (0.1, 0.2), 1000)


def test_shipped_files():
    configs = {name: read_config(name) for name in shipped_configs()}
    assert configs["paper"].harmonics == tuple(range(3, 42, 2))
    assert configs["paper-grid"] == configs["paper"].model_copy(update={"method": "grid"})
    assert Profile.read(ROOT / "cluster" / "slurm.yaml").walltime == 12 * 3600
    assert "one of these names" in refusal("run", "configs/paper.yaml")


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("12:00:00", 43200),
        ("30:00", 1800),
        ("90", 5400),
        ("2-12", 216000),
        ("1-00:30:00", 88200),
        ("1.5h", 5400),
    ],
)
def test_walltime_means_what_it_does_to_slurm(text, seconds):
    Path("profile.yaml").write_text(PROFILE.replace("1:00:00", text))
    profile = Profile.read("profile.yaml")
    assert profile.walltime == seconds
    assert Profile.read(profile.as_typed()) == profile


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PROFILE.replace("4GB", "4"), "memory: '4' is not an amount"),
        (PROFILE + "processes: 3", "does not divide"),
        (PROFILE + 'account: "a\\nrm x"', "one line"),
        (PROFILE + "directives: [qos=long]", "not an option"),
        *(
            (PROFILE + f"directives: [{directive}]", "is not allowed")
            for directive in ("--job=x", "--out x", "--qos=a -Jx", "-HJx", "--wait", "-Q", "--arr=1-3")
        ),
        (PROFILE + "directives: [--comment=it's]", "open quote"),
        (PROFILE + "partiton: a", "did you mean 'partition'?"),
    ],
)
def test_profile_mistakes(text, message):
    Path("profile.yaml").write_text(text)
    assert message in refusal("run", "quick", "--cluster", "profile.yaml")


def test_directives_that_only_resemble_reserved_ones():
    directives = ("--wait-all-nodes=1", "--comment='a -J b'", "-Ajoe", "--exclusive", "--qos=a # no -J")
    assert Profile.read({"cores": 1, "walltime": "1h", "directives": directives}).directives == directives


def test_a_parameter_means_the_same_under_parameters_and_is_recorded_as_the_release_did():
    config = {"family": "scherrer_press", "harmonics": 3, "cutoffs": 0.1, "batches": 1}
    nested, plain = (
        read_config(config | {"parameters": {"segments": "50"}}),
        read_config(config | {"segments": 50}),
    )
    assert nested.attrs == plain.attrs and "parameters" not in plain.attrs["config"]
    assert plain.identity == [0, "scherrer_press", None, "flat", 100, None, 50]
    assert "segments is 50 and not 600" in plain.differences(read_config(config), ("family",))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"segments": 50}, "segments: only scherrer_press loops take this; leave it out for odd_harmonic"),
        ({"family": "turok", "angles": "isotropic"}, "angles: only odd_harmonic and general loops"),
        ({"family": "turok", "b_harmonic": 3}, "all 3/1"),
        ({"family": "scherrer_press", "segments": 2}, "segments: should be greater than or equal to 3"),
        ({"angles": "flat", "parameters": {"angles": "isotropic"}}, "angles is given twice"),
        ({"parameters": {"angle": "flat"}}, "did you mean 'angles'"),
        ({"parameters": {"width": None}}, "unknown parameter"),
        ({"parameters": [1]}, "parameters: should be a valid dictionary"),
        ({"family": "mine:draw", "segments": 9}, "takes its keywords from parameters"),
        ({"sampling": "guide"}, "did you mean 'guided'"),
    ],
)
def test_a_family_refuses_parameters_that_are_not_its_own(keys, message):
    with pytest.raises(cl.CosmicLoopsError, match=message):
        read_config({"harmonics": 3, "cutoffs": 0.1, "batches": 1} | keys)


@pytest.mark.parametrize("words", [AWKWARD_WORDS, "1,5", ["null", "True", "a: b", "🙂", "007"]])
def test_a_config_that_we_write_is_read_back_unchanged(words):
    config = read_config(awkward_scan() | {"parameters": {"word": words}})
    Path("copy.yaml").write_text(config_text(config.model_dump(mode="json")))
    assert read_config("copy.yaml").model_dump() == config.model_dump()
