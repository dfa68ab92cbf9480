"""Every rate of the model, and which of them the counts fix by themselves."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from math import pi
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qiskit_gst.core.basis import Array, basis_labels
from qiskit_gst.crosstalk import pair_model as pm
from qiskit_gst.crosstalk.chip import qubit_names
from qiskit_gst.crosstalk.device_model import DeviceModel, gate_error
from qiskit_gst.crosstalk.pair_design import candidates, typical_parameters, whitened
from qiskit_gst.crosstalk.pair_forward import PairTable
from qiskit_gst.crosstalk.pair_model import PairModel, PairTiming
from qiskit_gst.crosstalk.pulses import SMOOTH

HERTZ = 1e6 / (2 * pi)

_IDLE = {
    "detuning_hz": (pm.DETUNING, HERTZ),
    "jitter_variance_hz2": (pm.JITTER, HERTZ**2),
    "relaxation_per_s": (pm.RELAXATION, 1e6),
    "excitation_per_s": (pm.EXCITATION, 1e6),
    "S_Z_per_s": (pm.DEPHASING, 1e6),
}
_SPAM = {
    ("prepare", "p1"): pm.PREPARATION,
    ("measure", "p1_given_0"): pm.P1_GIVEN_0,
    ("measure", "p0_given_1"): pm.P0_GIVEN_1,
}
_UNITS = np.eye(pm.SIZE)


class _Rate(NamedTuple):
    """A rate of one region, with its gradient. ``wire`` is the qubit that it belongs to, if one."""

    wire: int | None
    gate: str
    term: str
    value: float
    slopes: Array


def _gate_terms(dimension: int) -> list[str]:
    return [f"{kind}_{label}" for kind in "HS" for label in basis_labels(dimension)[1:]]


def _rates(model: PairModel, theta: Array) -> Iterator[_Rate]:
    """Yield a region's rates. In a term, ``{0}`` and ``{1}`` stand for its qubits' names."""

    def plain(wire: int | None, gate: str, term: str, index: int, scale: float = 1.0) -> _Rate:
        return _Rate(wire, gate, term, scale * theta[index], scale * _UNITS[index])

    for wire in (0, 1):
        start, error = wire * pm.PER_QUBIT, gate_error(model.gates["ab"[wire]], theta, "sx", wire)
        for term, value, slopes in zip(_gate_terms(2), error.rates, error.slopes, strict=True):
            yield _Rate(wire, "sx", term, value, slopes)
        yield from (plain(wire, "idle", term, start + k, unit) for term, (k, unit) in _IDLE.items())
        yield from (plain(wire, *name, start + k) for name, k in _SPAM.items())
    yield plain(None, "idle", "zz_hz", pm.ZZ, HERTZ)
    for wire in (0, 1):
        gate, other = f"sx {{{wire}}}", f"{{{1 - wire}}}"
        for axis, drive, shape in zip("XYZ", pm.DRIVE[wire], pm.SHAPE[wire], strict=True):
            yield plain(None, gate, f"H_{axis} on {other}", drive, 0.5)
            yield plain(None, gate, f"H_{axis} if {other} is 1", shape, 0.5)
    if entangler := model.timing.gate:
        error = gate_error(model.gates["e"], theta, entangler, None)
        for term, value, slopes in zip(_gate_terms(4), error.rates, error.slopes, strict=True):
            yield _Rate(None, entangler, term, value, slopes)


@cache
def gauge_free(gate: str | None) -> tuple[bool, ...]:
    """Say which of ``_rates`` no change of gauge moves, to first order.

    The gauge is whatever a rich set of circuits cannot see, about perfect gates.
    """
    timing = PairTiming(gate, (0.025, 0.025), 0.025, 0.1, 0.1, 0.1)
    model, theta = pm.pair_model(timing, SMOOTH), typical_parameters(timing, readout=0.05)
    theta[theta < 0.05] = 0
    table = PairTable(candidates(timing, 8, np.random.default_rng(0))[::3])
    rows = whitened(model, table, theta, 100)[..., : pm.SIZE].reshape(-1, pm.SIZE)
    values, vectors = np.linalg.eigh(rows.T @ rows)
    unseen = vectors[:, values < 1e-9 * values[-1]]
    return tuple(
        bool(np.linalg.norm(rate.slopes @ unseen) < 0.01 * np.linalg.norm(rate.slopes))
        # The model makes these two equal, which uses up the gauge that shrinks Z alone.
        and (rate.gate, rate.term) not in (("sx", "S_Y"), ("sx", "S_Z"))
        for rate in _rates(model, theta)
    )


def rates_table(model: DeviceModel) -> pd.DataFrame:
    """Return ``CrosstalkEstimate.rates``."""
    rows: list[tuple[Any, ...]] = []
    for k, (region, fit) in enumerate(zip(model.chip.regions, model.fits, strict=True)):
        if not fit.wires:
            continue
        pair, names = model.pair(k), [qubit_names([qubit]) for qubit in region.qubits]
        if not fit.whole:
            pair = pm.pair_model(replace(pair.timing, gate=None), SMOOTH)
        vague = np.linalg.inv(pair.prior(fit.theta)[: pm.SIZE, : pm.SIZE])
        root, free = fit.root[: pm.SIZE].astype(float), gauge_free(pair.timing.gate)
        for (wire, gate, term, value, slopes), fixed in zip(
            _rates(pair, fit.theta), free, strict=True
        ):
            if wire is None and fit.whole:
                key = region.name, gate.format(*names), term.format(*names)
            elif wire in fit.wires and model.homes[region.qubits[wire]] == (k, wire):
                key = names[wire], gate, term
            else:
                continue
            std = float(np.linalg.norm(slopes @ root))
            rows.append((*key, value, std, bool(fixed and std**2 < slopes @ vague @ slopes / 4)))
    for (k, qubit), (value, std) in model.spectators.items():
        region, term = model.chip.regions[k], f"H_Z on {qubit_names([qubit])}"
        rows.append((region.name, region.gate, term, value / 2, std / 2, bool(np.isfinite(value))))
    table = pd.DataFrame(rows, columns=["qubits", "gate", "term", "value", "std", "determined"])
    return table.set_index(["qubits", "gate", "term"]).sort_index()
