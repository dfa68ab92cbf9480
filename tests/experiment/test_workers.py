"""Fits on the spare cores."""

import os
import time
import warnings

import pytest

from qiskit_gst import GSTWarning
from qiskit_gst.experiment import workers


def slow_identity(parent, value):
    if os.getpid() == parent:
        time.sleep(0.2)
    elif value == 3:
        raise MemoryError("Only a worker fails.")
    warnings.warn(f"call {value}", GSTWarning, stacklevel=1)
    return value, os.getpid()


@pytest.mark.parametrize("parallel", ["TRUE", "FALSE"])
def test_spare_cores_give_every_result_and_warning_unless_they_are_refused(parallel, monkeypatch):
    monkeypatch.setenv("QISKIT_PARALLEL", parallel)
    monkeypatch.setattr(workers.loky, "cpu_count", lambda: 2)
    monkeypatch.setattr(workers, "WORTH_SECONDS", 0.1)
    count = 8 if parallel == "TRUE" else 4
    with pytest.warns(GSTWarning) as caught:
        results = workers.mapped(slow_identity, [(os.getpid(), k) for k in range(count)], None)
    assert [value for value, _ in results] == list(range(count))
    assert sorted(str(w.message) for w in caught) == [f"call {k}" for k in range(count)]
    assert len({process for _, process in results}) == 1 + (parallel == "TRUE")
