import numpy as np
import pytest

from tests.crosstalk.planted import Described, Planted, chain, programme_for, random_physics


@pytest.fixture(scope="session")
def short():
    """The smallest design, on a chain of four."""
    return programme_for(Described(chain(4)), depth=16, share=0.1)


@pytest.fixture(scope="session")
def planted(short):
    return Planted(short, random_physics(short.chip, np.random.default_rng(0), rough=True))


@pytest.fixture(scope="session")
def estimate(planted):
    return planted.estimate(0, shots=10_000)
