"""Each example runs with no warning, and shows what its docstring claims."""

import runpy
from math import hypot, pi
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "examples"


def one_qubit(estimate, **_):
    row = estimate.metrics.loc["sx"]
    assert abs(row.rotation_angle - pi / 2 - 0.02) < 4 * row.rotation_angle_std < 1e-3


def two_qubits(measured, reported, **_):
    assert measured.n == pytest.approx(reported, rel=0.1)


def beside_rb(predicted, measured, **_):
    assert abs(predicted.n - measured.n) < 3 * hypot(predicted.s, measured.s) < measured.n / 3


def spam_error(true, by_qpt, by_gst, **_):
    assert by_qpt < 0.95
    assert abs(by_gst.n - true) < 4 * by_gst.s < 1e-3


def recalibrate(before, after, **_):
    assert after.diamond_distance < before.diamond_distance / 10


def compensate(before, after, **_):
    assert (before.findings.kind == "coherent").sum() == 4
    assert "coherent" not in set(after.findings.kind)


def crosstalk(estimate, noise, **_):
    planted = {"zz": 80e3, "drive_z": 6e-3, "spectator_z": -15e-3}
    found = estimate.findings.set_index("kind")
    assert sorted(found.index) == sorted(planted)
    for kind, value in planted.items():
        assert abs(found["value"][kind] - value) < 4 * found["std"][kind] < abs(value) / 2
    assert 1 < noise.inverse().gamma() < 1.02


def noise_model(ones, **_):
    assert ones["twin"] == pytest.approx(ones["device"], abs=0.015)


SLOW = ("beside_rb", "compensate", "crosstalk", "recalibrate")


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW))
        for path in sorted(FOLDER.glob("*.py"))
    ],
)
def test_example(script, recwarn):
    globals()[script.stem](**runpy.run_path(str(script)))
    assert [str(warning.message) for warning in recwarn] == []
