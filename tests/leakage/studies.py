"""Repeated fits of simulated leaky transmons, and the Cramér-Rao bound on what they can reach."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from qiskit_gst import Design, GateSet, fit
from qiskit_gst.analysis.estimate import derived
from qiskit_gst.assessment.metrics import average_gate_infidelity
from tests.leakage.transmons import ONE_QUBIT, X, Y, Z, ket_bra

IBM = ("sx", "x", "rz", "id")


def fixed(names):
    return [name for name in names if name.startswith("rz")]


@cache
def design(depth, names=IBM, **options):
    target = GateSet.ideal({name: ONE_QUBIT[name] for name in names})
    return Design.create(target, max_depth=depth, fixed_gates=fixed(names), **options)


def fitted(device, circuits, seed=0, shots=1000, **options):
    dataset = device.run(getattr(circuits, "sequences", circuits), shots, seed)
    options = {"leakage": True, "fixed_gates": fixed(device.gates)} | options
    return fit(dataset, device.ideal, **options)


def infidelity(estimate, name):
    """The average gate infidelity and error bar of ``metrics``, without its costly distances."""
    behind = derived(estimate)
    layout, bars = behind.leaky.model.layout, behind.level_error_bars
    embed, rows = layout.levels.embed, layout.gate_rows(name)
    gate = embed.T @ bars.elements[rows].reshape(len(embed), -1) @ embed
    value, slope = average_gate_infidelity(gate, estimate.target.gates[name])
    return value, np.linalg.norm((embed @ slope @ embed.T).ravel() @ bars.root[rows])


def repeated(device, circuits, seeds, **options):
    """A row for each run and free gate, with the errors of L1 and the infidelity."""
    rows = []
    for seed in seeds:
        estimate = fitted(device, circuits, seed, **options)
        for name, row in derived(estimate).leakage().drop(fixed(device.gates)).iterrows():
            value, bar = infidelity(estimate, name)
            rows.append(
                {
                    "gate": name,
                    "truth": device.leakage(name),
                    "error": row["leakage"] - device.leakage(name),
                    "std": row["leakage_std"],
                    "determined": row["leakage_determined"],
                    "infidelity_error": value - device.infidelity(name),
                    "infidelity_std": bar,
                    "p_value": estimate.goodness_of_fit.p_value,
                    "converged": estimate.converged,
                }
            )
    return pd.DataFrame(rows)


def cramer_rao(device, sequences, gate, shots=1000):
    """The bound on a gate's L1, by finite differences of the Kraus simulator.

    Each gate has a free TP block, leakage from any state and one rate of seepage. Prepared states
    and the qubit's readout are free, and the leaked level's readout is known.
    """
    paulis = [block_diag(p, 0) for p in (np.eye(2), X, Y, Z)]
    two, eye = ket_bra(2, 2), np.eye(3)

    def dyad(out, into):
        return np.outer(out.ravel(), into.conj().ravel())

    errors = [dyad(two, p) - (np.kron(p, eye) + np.kron(eye, p.T)) / 2 for p in paulis]
    errors += [dyad(ket_bra(1, 1) - two, two)]
    on_qubit = [dyad(out, into) for out in paulis[1:] for into in paulis]
    step, free = 1e-8, [name for name in device.gates if name not in fixed(device.gates)]

    def table(**changes):
        moved = replace(device, **changes)
        return np.array([moved.probabilities(s) for s in sequences])

    centre, unit = table(), np.eye(9)
    columns = [
        table(gates=device.gates | {name: (unit + step * error) @ device.gates[name]})
        for name in sorted(free, key=gate.__ne__)
        for error in errors + on_qubit
    ]
    columns += [table(before=unit + step * dyad(p, paulis[0])) for p in paulis[1:]]
    columns += [table(after=unit + step * dyad(paulis[3], p)) for p in paulis]
    if len(device.readout) == 3:
        columns += [table(after=unit + step * dyad(two - ket_bra(1, 1), p)) for p in paulis]
    slopes = ((np.array(columns) - centre) / step * np.sqrt(shots / centre)).reshape(
        len(columns), -1
    )
    # Positivity keeps the dependence on the state below L1. The rest only settles the gauge.
    widths = np.full(len(slopes), 0.1)
    for k in range(len(free)):
        widths[17 * k + 1 : 17 * k + 4] = device.leakage(gate)
    return np.sqrt(np.linalg.inv(slopes @ slopes.T + np.diag(widths**-2))[0, 0])
