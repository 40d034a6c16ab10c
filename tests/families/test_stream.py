"""Stores draw their loops again from the seed, so the random numbers may never change."""

from importlib import import_module

import numpy as np
import pytest

from cosmicloops.families.registry import draw_loops
from oracles import pcg64


@pytest.mark.parametrize(("seed", "first"), [(0, 0), (1994, 317), (2**63 - 1, 10**12)])
@pytest.mark.parametrize(
    ("family", "stream", "harmonics"),
    [("odd_harmonic", 0, (41, 5)), ("turok", 1, (3, 1)), ("general", 2, (4, 7))],
)
def test_families_are_given_pcg64s_own_numbers(monkeypatch, family, stream, harmonics, seed, first):
    module = import_module(f"cosmicloops.families.{family}")
    monkeypatch.setattr(module, "draw", lambda uniforms, *_, **__: uniforms)
    monkeypatch.delattr(np.random, "Generator")  # numpy may change what its methods return
    given = draw_loops(family, seed=seed, harmonics=harmonics, isotropic=False, first=first, count=3)
    width = module.uniforms_per_loop(*harmonics)
    assert given.shape == (3, width)
    assert given.ravel().tolist() == list(
        pcg64.uniforms(seed, (stream, *harmonics), first * width, 3 * width)
    )
