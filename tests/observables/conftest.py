import numpy as np
import pytest

import cosmicloops as cl

GMU, FREQUENCY = np.logspace(-17.5, -8.5, 91), np.logspace(-9, 0, 91)


@pytest.fixture(scope="session")
def usual():
    return cl.background(cl.PowerLaw(), GMU, FREQUENCY)


@pytest.fixture(scope="session")
def powers():
    """The radiation of twelve unlike loops."""
    return [cl.radiation(cl.turok_loop(alpha, 2.0), rtol=0.1) for alpha in np.linspace(0.05, 0.9, 12)]


@pytest.fixture(scope="session")
def singles(powers):
    """The background of each of those loops. Each has a group of its own in their sample."""
    return [cl.background(each, GMU, FREQUENCY) for each in powers]


@pytest.fixture(scope="session")
def sample(powers):
    return cl.background(powers, GMU, FREQUENCY)


@pytest.fixture(scope="session")
def jackknife(singles):
    """A function that gives the error of any result, by leaving out each loop in turn."""

    def error_of(result):
        total = sum(each.h2_omega for each in singles)
        count = len(singles)
        values = [result(each.assign(h2_omega=(total - each.h2_omega) / (count - 1))) for each in singles]
        return np.sqrt(count - 1) * np.std(values, axis=0)

    return error_of
