"""Stores draw their loops again from the seed, so the random numbers may never change."""

import numpy as np
import pytest

from cosmicloops.families.base import UserDefinedFamily
from cosmicloops.families.guided.guides import GUIDED_STREAM
from cosmicloops.families.registry import FAMILIES, family_with
from oracles import pcg64


@pytest.mark.parametrize(("seed", "first"), [(0, 0), (1994, 317), (2**63 - 1, 10**12)])
@pytest.mark.parametrize(
    ("family", "stream", "harmonics"),
    [("odd_harmonic", 0, (41, 5)), ("turok", 1, (3, 1)), ("general", 2, (4, 7))],
)
def test_families_are_given_pcg64s_own_numbers(monkeypatch, family, stream, harmonics, seed, first):
    family = family_with(family, {"b_harmonic": harmonics[1]})
    monkeypatch.setattr(type(family), "loops_from", lambda self, uniforms, size: uniforms)
    monkeypatch.delattr(np.random, "Generator")  # numpy may change what its methods return
    given, width = family.draw(seed, harmonics[0], first, 3), family.uniforms_per_loop(harmonics[0])
    assert given.shape == (3, width)
    assert given.ravel().tolist() == list(
        pcg64.uniforms(seed, (stream, *harmonics), first * width, 3 * width)
    )


def test_no_two_families_share_a_stream():
    streams = [GUIDED_STREAM, UserDefinedFamily.stream, *(family.stream for family in FAMILIES.values())]
    assert len(set(streams)) == len(streams)
