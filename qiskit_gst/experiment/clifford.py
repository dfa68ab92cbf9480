"""The error per Clifford that randomized benchmarking would find, predicted from an estimate.

With noisy Cliffords C̃ and ideal ones C, RB decays by the leading eigenvalue p of the mean of
C̃ ⊗ C, with C restricted to traceless operators. That holds for gate-dependent noise, and p does
not depend on the gauge (Proctor et al., arXiv:1702.01853; Wallman, arXiv:1703.09835).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Instruction
from qiskit.providers import BackendV2
from qiskit_experiments.library import StandardRB
from uncertainties import UFloat, ufloat

from qiskit_gst.analysis.estimate import Estimate
from qiskit_gst.core.basis import Array, unitary_to_transfer
from qiskit_gst.core.checks import instance, listing
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.operations import unitary_transfer
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.devices.native import as_circuit, as_steps
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.experiment.plan import Plan

# Enough draws to meet all 24 one-qubit Cliffords. Of the 11520 on two qubits it is a sample.
_DRAWS = 1000
_Z_ROTATIONS = ("rz", "p", "u1", "z", "s", "sdg")
_SWAP = unitary_to_transfer(np.eye(4)[[0, 2, 1, 3]])


@dataclass(frozen=True)
class _Pulse:
    """An instruction of RB's circuits, and the measured gate whose error it is given."""

    ideal: Array
    wires: tuple[int, ...]
    source: str | None
    mirrored: bool = False

    def noisy(self, gate_set: GateSet, target: GateSet) -> Array:
        if self.source is None:
            return self.ideal
        error = gate_set.gates[self.source] @ target.gates[self.source].T
        if target.num_qubits == 2 and self.wires == (0,):
            error = np.kron(np.eye(4), error[:4, :4])
        elif self.wires == (1,):
            error = np.kron(error[::4, ::4], np.eye(4))
        elif self.mirrored:
            error = _SWAP @ error @ _SWAP
        return error @ self.ideal


@one_blas_thread()
def error_per_clifford(
    estimate: Estimate, plan: Plan, backend: BackendV2, rb: StandardRB | None
) -> UFloat:
    """Return (1 - 1/d)(1 - p), with the estimate's error bar and that of sampling Cliffords."""
    target = plan.target
    if estimate.target.gates.keys() != target.gates.keys() or not all(
        np.allclose(estimate.target.gates[name], gate) for name, gate in target.gates.items()
    ):
        raise GSTError(f"The estimate is not of this experiment's gates, {listing(target.gates)}.")
    if estimate.gate_set.dimension != target.dimension:
        raise GSTError("With leakage, RB's decay has a second rate, and no one error per Clifford.")
    pulses, words = _compiled(plan, backend, rb)
    fitted = np.array([pulse.noisy(estimate.gate_set, target) for pulse in pulses])
    terms, gradient = _decay(words, fitted, np.array([pulse.ideal for pulse in pulses]))
    scale = 1 - 1 / target.dimension

    def linearised(gate_set: GateSet) -> float:
        change = np.array([pulse.noisy(gate_set, target) for pulse in pulses]) - fitted
        return float(scale * (1 - terms.mean() - np.vdot(gradient, change)))

    value = estimate.evaluate(linearised)
    sampling = 0.0 if target.num_qubits == 1 else scale * terms.std() / np.sqrt(len(terms))
    return ufloat(value.nominal_value, np.hypot(value.std_dev, sampling))


def _compiled(
    plan: Plan, backend: BackendV2, rb: StandardRB | None
) -> tuple[list[_Pulse], list[list[int]]]:
    """Return RB's distinct instructions, and each Clifford as a list of their indices."""
    sample = StandardRB(plan.qubits, [_DRAWS], backend=backend, num_samples=1, seed=0)
    if rb is not None:
        instance(rb, StandardRB, "rb")
        if rb.physical_qubits != plan.qubits:
            raise GSTError(f"rb acts on the qubits {rb.physical_qubits}, not {plan.qubits}.")
        method = rb.experiment_options.clifford_synthesis_method
        sample.set_experiment_options(clifford_synthesis_method=method)
        sample.set_transpile_options(**rb.transpile_options)
    (circuit,) = sample.circuits()
    cliffords = {op.name: op for op, _ in as_steps(circuit) if op.name.startswith("Clifford")}
    index: dict[Any, int] = {}
    pulses: list[_Pulse] = []
    words: list[list[int]] = []
    for clifford in cliffords.values():
        words.append([])
        for operation, wires in as_steps(clifford.definition):
            key = (operation.name, tuple(operation.params), wires)
            if key not in index:
                index[key] = len(pulses)
                pulses.append(_pulse(operation, wires, plan))
            words[-1].append(index[key])
    if any(pulse.mirrored for pulse in pulses):
        warn("RB also plays the entangler in the other direction. It is given the mirrored error.")
    return pulses, words


def _pulse(operation: Instruction, wires: tuple[int, ...], plan: Plan) -> _Pulse:
    name = operation.name
    ideal = unitary_transfer(name, as_circuit([(operation, wires)], len(plan.qubits)))
    measured = {}
    for gate, layer in plan.layers.items():
        steps = [step for step in layer.steps if step[0].name not in ("delay", "barrier")]
        if len(steps) == 1:
            measured[gate] = (steps[0][0].name, steps[0][1])
    here = [gate for gate, (_, where) in measured.items() if set(where) == set(wires)]
    same = [gate for gate in here if measured[gate][0] == name]
    for gate in same:
        if np.allclose(plan.target.gates[gate], ideal):
            return _Pulse(ideal, wires, gate)
    if same and len(wires) == 2:
        return _Pulse(ideal, wires, same[0], mirrored=True)
    stand_ins = _Z_ROTATIONS if name in _Z_ROTATIONS else ("sx",) * (name == "x")
    if similar := [gate for gate in here if measured[gate][0] in stand_ins]:
        return _Pulse(ideal, wires, similar[0])
    if plan.processor and plan.processor.reported(name, wires, "duration") == 0:
        return _Pulse(ideal, wires, None)
    raise GSTError(
        f"RB plays {name} on qubits {[plan.qubits[w] for w in wires]}, which this experiment does "
        "not measure. Add it to gates=, or pass rb= with basis_gates among its transpile options."
    )


def _decay(words: Sequence[Sequence[int]], noisy: Array, ideal: Array) -> tuple[Array, Array]:
    """Return each Clifford's term, whose mean is p, and the gradient of p by the noisy pulses."""
    size = noisy.shape[-1]

    def products(word: Sequence[int], matrices: Array) -> list[Array]:
        partial = [np.eye(size)]
        for pulse in word:
            partial.append(matrices[pulse] @ partial[-1])
        return partial

    prefixes = [products(word, noisy) for word in words]
    played = np.array([partial[-1] for partial in prefixes])
    meant = np.array([products(word, ideal)[-1][1:, 1:] for word in words])
    mean = np.tensordot(played, meant, (0, 0)).transpose(0, 2, 1, 3) / len(words)
    values, vectors = np.linalg.eig(mean.reshape(size * (size - 1), -1))
    leading = np.argmax(values.real)
    right = vectors[:, leading].real.reshape(size, -1)
    left = np.linalg.pinv(vectors)[leading].real.reshape(size, -1)
    weights = left @ meant @ right.T / np.vdot(left, right)
    gradient = np.zeros_like(noisy)
    for word, partial, weight in zip(words, prefixes, weights, strict=True):
        for place in reversed(range(len(word))):
            gradient[word[place]] += weight @ partial[place].T
            weight = noisy[word[place]].T @ weight
    return (weights * played).sum(axis=(1, 2)), gradient / len(words)
