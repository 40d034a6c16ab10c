"""The settings of kernels."""

import pytest

from cosmicloops.compiled.jit import allocating, entry, inline, kernel


@pytest.mark.parametrize("decorate", [kernel, allocating, entry])
def test_a_kernel_is_compiled_alike_whoever_calls_it_first(decorate, monkeypatch):
    """Otherwise the last digits of a result would depend on what the machine had been asked before."""
    monkeypatch.setattr("cosmicloops.compiled.jit.cache_on_disk", lambda *_: None)
    direct, indirect = decorate(lambda x: x + 1), decorate(lambda x: x + 1)
    between = inline(lambda x: indirect(x))
    assert entry(lambda x: direct(x) + between(x))(1.0) == 4
    settings = [[each.fndesc.abi_tags for each in one.overloads.values()] for one in (direct, indirect)]
    assert settings[0] == settings[1] != []
