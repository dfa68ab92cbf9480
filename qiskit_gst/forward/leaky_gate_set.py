"""Leaky gate sets, for simulations."""

from collections.abc import Mapping, Sequence
from numbers import Complex, Real
from typing import Any

import numpy as np
from scipy.linalg import expm

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import fraction, instance, no_more_options, one_of
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.levels import Levels, jump, with_phase
from qiskit_gst.core.readings import UNKNOWN, checked_readings, reads_as_two
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.forward.level_layout import leaky_qubits, three_level

Rates = float | Sequence[float] | Mapping[str, float | Sequence[float]]


@public
def with_leakage(
    gate_set: GateSet,
    leakage: Rates = 0.0,
    *,
    seepage: Rates = 0.0,
    coupling: complex | Mapping[str, complex] = 0.0,
    phase: float | Mapping[str, float] = 0.0,
    leaked_readout: Any = "1",
    **unknown: Any,
) -> GateSet:
    """Return the gate set of a qubit or a pair, with a third level for each qubit.

    A value holds for every gate, or is given by gate name. On a pair, a rate holds for each qubit,
    or is two rates, qubit 0 first. The partner of a leaked qubit behaves as if that were in 1.

    Args:
        gate_set: The qubits' gates, with any errors of their own.
        leakage: L1. After the gate, level 1 goes to 2 with twice this chance.
        seepage: L2, the chance that level 2 goes to 1.
        coupling: On one qubit, the amplitude c of a rotation ``exp(-i (c |2><1| + h.c.))`` after
            the gate, which adds sin²|c| / 2 to L1.
        phase: On one qubit, the phase that the gate gives level 2, where a rotation of the qubit
            is exp(-iθσ/2).
        leaked_readout: The digit that level 2 reads as, a chance for each digit, or a list of those
            by qubit. With a ``"2"``, the measurement has three outcomes for each qubit.
        **unknown: Refused.
    """
    no_more_options(unknown, "with_leakage")
    instance(gate_set, GateSet, "gate_set")
    levels = Levels(leaky_qubits(gate_set))
    ups = _rates(leakage, "leakage", gate_set, 0.5)
    downs = _rates(seepage, "seepage", gate_set, 1.0)
    couplings = _numbers(coupling, "coupling", gate_set, Complex)
    phases = _numbers(phase, "phase", gate_set, Real)
    coherent = any([*couplings.values(), *phases.values()])
    if coherent and levels.qubits > 1:
        raise GSTError("coupling and phase are for one qubit. A pair leaks incoherently.")

    plain = three_level(gate_set, levels, _readout(leaked_readout, levels.qubits))
    gates = dict(plain.gates)
    for name, gate in gate_set.gates.items():
        if coherent:
            up = couplings[name] * jump(2, 1)
            turn = basis.unitary_to_transfer(expm(-1j * (up + basis.dagger(up))))
            gates[name] = turn @ with_phase(gate, phases[name])
        for qubit, (rate, back) in enumerate(zip(ups[name], downs[name], strict=True)):
            stay = np.diag(np.sqrt([1, 1 - 2 * rate, 1 - back]))
            kraus = stay, np.sqrt(2 * rate) * jump(2, 1), np.sqrt(back) * jump(1, 2)
            channel = sum(basis.unitary_to_transfer(levels.on(qubit, k)) for k in kraus)
            gates[name] = channel @ gates[name]
    return GateSet(gates, plain.preparations, plain.measurements)


def _by_gate(given: Any, gate_set: GateSet) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(gate_set.gates, given)
    named = {one_of(name, gate_set.gates, "gate"): value for name, value in given.items()}
    return dict.fromkeys(gate_set.gates, 0.0) | named


def _rates(given: Any, what: str, gate_set: GateSet, most: float) -> dict[str, list[float]]:
    qubits, rates = leaky_qubits(gate_set), {}
    for name, value in _by_gate(given, gate_set).items():
        own = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * qubits
        if len(own) != qubits:
            raise GSTError(f"{what} has {len(own)} rates, and the gates act on {qubits} qubit(s).")
        rates[name] = [fraction(rate, what) for rate in own]
        if max(rates[name]) > most:
            raise GSTError(f"{what} must be at most {most}, since only level 1 leaks.")
    return rates


def _numbers(given: Any, what: str, gate_set: GateSet, kind: type) -> dict[str, Any]:
    values = _by_gate(given, gate_set)
    for value in values.values():
        if not (isinstance(value, kind) and np.isfinite(np.asarray(value, complex))):
            raise GSTError(
                f"{what} must be a finite {kind.__name__.lower()} number, not {value!r}."
            )
    return values


def _readout(given: Any, qubits: int) -> Array:
    readings = checked_readings(given, qubits, 2)
    if UNKNOWN in readings:
        raise GSTError("A simulation needs to be told how the leaked level reads.")
    digits = "012" if any(map(reads_as_two, readings)) else "01"
    chances = [{one: 1.0} if isinstance(one, str) else one for one in readings]
    return np.array([[own.get(digit, 0.0) for digit in digits] for own in chances])
