"""Slow, plain computations that the tests and benchmarks hold designs against."""

import numpy as np
from scipy.linalg import null_space, orth
from scipy.sparse import csr_array

from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.fisher import fisher_matrix
from qiskit_gst.forward.layout import Layout


def product(gate_set, word):
    matrix = np.eye(gate_set.dimension**2)
    for name in word:
        matrix = gate_set.gates[name] @ matrix
    return matrix


def free_gates(gate_set, fixed):
    return [name for name in gate_set.gates if name not in fixed]


def gauge_moves(gate_set, fixed):
    """Orthonormal columns: how the TP gauge that keeps the fixed gates moves the free entries."""
    width = gate_set.dimension**2
    identity = np.eye(width)

    def commutator(name):
        gate = gate_set.gates[name]
        return (np.kron(identity, gate.T) - np.kron(gate, identity))[width:, width:]

    moves = np.vstack([commutator(name) for name in free_gates(gate_set, fixed)])
    if fixed:
        moves = moves @ null_space(np.vstack([commutator(name) for name in fixed]), rcond=1e-9)
    return orth(moves, rcond=1e-9)


def fisher(gate_set, fixed, sequences, shots=1):
    """The Fisher matrix of the TP parameters, the gates' free entries first."""
    layout = Layout(gate_set, fixed)
    table, tangent = CircuitTable.compile(layout, sequences), tp_tangent(layout).toarray()
    weights = shots / np.where(table.possible, table.probabilities(layout.ideal), 1)
    return tangent.T @ fisher_matrix(table, layout.ideal, weights, trace_preserving=True) @ tangent


def gate_variances(gate_set, fixed, sequences, shots):
    """The principal variances of the gates' entries, orthogonal to the gauge, with SPAM unknown."""
    physical = null_space(gauge_moves(gate_set, fixed).T)
    values, vectors = np.linalg.eigh(fisher(gate_set, fixed, sequences, shots))
    measured = values > 1e-13 * values[-1]
    roots = physical.T @ vectors[: len(physical), measured] / np.sqrt(values[measured])
    return np.linalg.eigvalsh(roots @ roots.T)


def mean_variance(gate_set, fixed, sequences, total_shots):
    """The same, as a mean over the free entries, for a total of shots."""
    width = gate_set.dimension**2
    entries = len(free_gates(gate_set, fixed)) * width * (width - 1)
    return gate_variances(gate_set, fixed, sequences, total_shots / len(sequences)).sum() / entries


def twirled_derivative(gate_set, fixed, germ):
    """The limit of g⁻ᵖ d(gᵖ)/p by the free entries, from the null space of the commutator."""
    width, free = gate_set.dimension**2, free_gates(gate_set, fixed)
    derivative = np.zeros((width**2, len(free), width * (width - 1)))
    for place, name in enumerate(germ):
        if name in free:
            before, through = product(gate_set, germ[:place]), product(gate_set, germ[: place + 1])
            derivative[:, free.index(name)] += np.kron(through.T, before.T)[:, width:]
    whole = product(gate_set, germ)
    change = np.kron(whole, whole) - np.eye(width**2)
    squares, vectors = np.linalg.eigh(change.T @ change)
    commutant = vectors[:, squares < 1e-13]
    return commutant @ (commutant.T @ derivative.reshape(width**2, -1))


def fiducial_state(gate_set, word):
    if word and word[0] in gate_set.preparations:
        return product(gate_set, word[1:]) @ gate_set.preparations[word[0]]
    return product(gate_set, word) @ next(iter(gate_set.preparations.values()))


def fiducial_effects(gate_set, word):
    name = next(iter(gate_set.measurements))
    if word and word[-1] in gate_set.measurements:
        word, name = word[:-1], word[-1]
    return np.array(list(gate_set.measurements[name].values())) @ product(gate_set, word)


def unamplified(gate_set, fixed, germs, sequences=None):
    """Count the non-gauge directions that the germs miss, or else their deepest circuits."""
    gauge = gauge_moves(gate_set, fixed)
    gram = np.zeros((len(gauge), len(gauge)))
    for germ in germs:
        rows = twirled_derivative(gate_set, fixed, germ)
        if sequences is not None:
            own = [s for s in sequences if s.germ == germ]
            power = max(s.power for s in own)
            base = product(gate_set, germ * power)
            probes = [
                np.kron(effect @ base, fiducial_state(gate_set, s.prep_fiducial))
                for s in own
                if s.power == power
                for effect in fiducial_effects(gate_set, s.meas_fiducial)
            ]
            rows = np.array(probes) @ rows
        gram += rows.T @ rows
    return len(gauge) - gauge.shape[1] - int(np.sum(np.linalg.eigvalsh(gram) > 1e-7))


def squared_error(estimate, truth, fixed):
    """The mean square error of the free entries, in the gauge that makes it least."""
    width, free = truth.dimension**2, free_gates(truth, fixed)
    generators = np.eye(width**2)[width:].reshape(-1, width, width)
    if fixed:
        kept = [(generators @ truth.gates[g] - truth.gates[g] @ generators) for g in fixed]
        allowed = null_space(np.hstack([k.reshape(len(k), -1) for k in kept]).T, rcond=1e-9)
        generators = np.tensordot(allowed.T, generators, 1)
    wanted = np.array([truth.gates[name] for name in free])
    moves = generators[:, None] @ wanted - wanted @ generators[:, None]
    solver = np.linalg.pinv(moves.reshape(len(moves), -1).T, rcond=1e-6)
    gates = np.array([estimate.gates[name] for name in free])
    for _ in range(8):
        step = np.eye(width) + np.tensordot(solver @ (wanted - gates).ravel(), generators, 1)
        gates = step @ gates @ np.linalg.inv(step)
    return np.mean((gates - wanted)[:, 1:] ** 2)


def pygsti_circuits(name, depth, reduced):
    """pyGSTi's design with lite germs for the gate set "xyi" or "xy-cz", in our gate names."""
    from pygsti.modelpacks import smq1Q_XYI, smq2Q_XYCPHASE

    if name == "xyi":
        pack, names = smq1Q_XYI, {"[]": "i", "Gxpi2:0": "x", "Gypi2:0": "y"}
    else:
        pack, names = smq2Q_XYCPHASE, {f"G{a}pi2:{q}": f"{a}_{q}" for a in "xy" for q in (0, 1)}
        names["Gcphase:0:1"] = "cz"
    circuits = pack.create_gst_experiment_design(depth, fpr=reduced).all_circuits_needing_data
    return [tuple(names[str(label)] for label in circuit) for circuit in circuits]


def tp_tangent(layout):
    """Return a basis, of shape (elements, parameters), of the changes that preserve trace.

    A gate's first row and a state's first element stay put. The last effect of each measurement
    makes up for the others.
    """
    gates, states, effects = layout.split(np.arange(layout.size))
    spans = layout.effect_rows.values()
    free_effects = np.concatenate([effects[span[:-1]].ravel() for span in spans])
    last_effects = np.concatenate([np.tile(effects[span[-1]], len(span) - 1) for span in spans])
    free = np.concatenate([gates[:, 1:].ravel(), states[:, 1:].ravel(), free_effects])
    columns = np.arange(len(free))
    values = np.concatenate([np.ones(len(free)), -np.ones(len(last_effects))])
    places = (
        np.concatenate([free, last_effects]),
        np.concatenate([columns, columns[len(free) - len(free_effects) :]]),
    )
    return csr_array((values, places), shape=(layout.size, len(free)))
