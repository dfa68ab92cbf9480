"""Devices with known faults, written with Qiskit's operators alone."""

from functools import cache, reduce

import numpy as np
from qiskit.quantum_info import PTM, Kraus, Operator, SparsePauliOp
from scipy.linalg import expm

from qiskit_gst import GateSet
from qiskit_gst.assessment.error_bars import HessianErrorBars
from qiskit_gst.assessment.lab_tables import LabTables
from qiskit_gst.forward.layout import Layout
from tests import studies
from tests.gate_sets import target_and_fixed

setting = cache(studies.setting)


def turn(**angles):
    """Return exp(-i Σ θ P / 2), from θ by Pauli label."""
    return expm(-0.5j * SparsePauliOp(list(angles), list(angles.values())).to_matrix())


def pulse(angle, tilt=0.0, phase=0.0):
    x, y, z = np.cos(tilt) * np.cos(phase), np.cos(tilt) * np.sin(phase), np.sin(tilt)
    return turn(X=angle * x, Y=angle * y, Z=angle * z)


def phased_cz(conditional, first, second):
    return np.diag(np.exp(1j * np.array([0, first, second, np.pi + conditional + first + second])))


def transfer(unitary):
    return PTM(Operator(unitary)).data.real


def thermal(longitudinal, transverse=None):
    """Return the decay of a qubit, from its duration over T1 and over T2."""
    lost = -np.expm1(-longitudinal)
    damping = PTM(Kraus([np.diag([1, np.sqrt(1 - lost)]), np.diag([np.sqrt(lost)], 1)])).data.real
    pure = 1 if transverse is None else np.exp(longitudinal / 2 - transverse)
    return np.diag([1, pure, pure, 1]) @ damping


def device(name, unitaries=None, *, noise=None, readout=(0.01, 0.01)):
    """Return a gate set of `tests.gate_sets` in which some gates are other unitaries.

    `noise` follows every free gate. By default it depolarises, to an average infidelity of 2e-4.
    """
    target, fixed = target_and_fixed(name)
    d = target.dimension
    noise = np.diag([1] + [1 - 2e-4 * d / (d - 1)] * (d * d - 1)) if noise is None else noise
    gates = {**target.gates, **{gate: transfer(u) for gate, u in (unitaries or {}).items()}}
    up, down = readout
    confusion = reduce(np.kron, [np.array([[1 - up, down], [up, 1 - down]])] * target.num_qubits)
    effects = target.measurements["M"]
    return GateSet(
        {gate: matrix if gate in fixed else noise @ matrix for gate, matrix in gates.items()},
        measurements={"M": dict(zip(effects, confusion @ list(effects.values()), strict=True))},
    )


def tables(truth, target, fixed=(), *, bar=1e-6, **options):
    """Return the tables of a known gate set, as if each element had been measured to `bar`."""
    layout = Layout(target, fixed)
    elements = layout.pack(truth)
    return LabTables(
        layout, elements, HessianErrorBars(elements, bar * np.eye(layout.size)), **options
    )
