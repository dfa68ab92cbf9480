"""How the gates are taken to turn their qubits while they play.

A backend does not say, and it matters only for what acts during a gate: detuning, ZZ and decay.
The model's free rates take up the difference from the real pulse.
"""

from functools import cache
from math import pi
from typing import TypeAlias

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Pauli
from scipy.linalg import expm

from qiskit_gst.core.basis import Array, frozen

# The share of the gate's time, and the H of the rotation exp(-iH) that is made in it.
Segment: TypeAlias = tuple[float, Array]

# One steady rotation, either way round; and cross-resonance, with an echo or without.
SMOOTH, REVERSED, ECHOED, DIRECT = "smooth", "reversed", "echoed", "direct"


@cache
def pauli(label: str) -> Array:
    """Return a Pauli matrix. The last letter is on the gate's first qubit."""
    return frozen(Pauli(label).to_matrix())


@cache
def ideal_unitary(gate: str) -> Array:
    """Return a standard gate's matrix."""
    return frozen(np.array(get_standard_gate_name_mapping()[gate].to_matrix()))


def pulse_forms(gate: str | None) -> tuple[str, ...]:
    """Return the ways in which an entangler may be played. The counts choose among them."""
    return (ECHOED, DIRECT, SMOOTH, REVERSED) if gate in ("ecr", "cx") else (SMOOTH,)


@cache
def segments(gate: str, form: str) -> tuple[Segment, ...]:
    """Return the steady rotations that make up a gate, in time order."""
    if gate == "sx":
        return ((1.0, pi / 4 * pauli("X")),)
    if form in (SMOOTH, REVERSED):
        # Each entangler is its own inverse, and so a half turn about itself.
        return ((1.0, (pi if form == SMOOTH else -pi) / 2 * (np.eye(4) - ideal_unitary(gate))),)
    cross, flip = pi / 8 * pauli("XZ"), pi / 2 * pauli("IX")
    echo = ((0.5, cross), (0.0, flip), (0.5, -cross))
    ecr = echo if form == ECHOED else ((1.0, 2 * cross), (0.0, flip))
    if gate == "ecr":
        return ecr
    return (*ecr, (0.0, flip), (0.0, -pi / 4 * (pauli("IZ") + pauli("XI"))))


def motion(gate: str, form: str, times: Array) -> Array:
    """Return the unitary that the ideal gate has made by each share of its time."""
    parts = segments(gate, form)
    found = np.tile(np.eye(len(parts[0][1]), dtype=complex), (len(times), 1, 1))
    start = 0.0
    for share, generator in parts:
        done = np.clip((times - start) / share, 0, 1) if share else 1.0 * (times >= start)
        found = expm(-1j * done[:, None, None] * generator) @ found
        start += share
    return found
