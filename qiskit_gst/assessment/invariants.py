"""First-order gauge-invariant error rates (Mądzik et al., arXiv:2106.03082).

A small change of gauge K moves a gate's error generator by K - U K U⁻¹. Within each operation, and
then among them, some rates are chosen that take up every such move. Each other rate, less what it
shares with those, is invariant. The choice depends on the target alone.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from qiskit_gst.assessment.controls import independent_rows
from qiskit_gst.assessment.error_bars import ErrorBars
from qiskit_gst.assessment.measured import Measured
from qiskit_gst.core import basis, generators
from qiskit_gst.core.basis import Array
from qiskit_gst.forward.layout import Layout

_LONGEST_LABEL = 12


@dataclass(frozen=True, eq=False)
class _Operation:
    """The error rates of a gate, instrument, preparation or measurement.

    Attributes:
        name: Its name.
        labels: The name of each rate.
        moves: How each rate changes with each generator of the gauge.
        rows: Its elements, or None if it is fixed.
        weights: The rates of a change of those elements, or None for a unitary gate.
    """

    name: str
    labels: list[str]
    moves: Array
    rows: slice | None
    weights: Array | None = None


@dataclass(frozen=True, eq=False)
class InvariantBasis:
    """The invariant rates of a layout.

    Attributes:
        operations: The free operations, whose rates are the columns of ``weights``.
        weights: A row for each invariant rate.
        table: Their labels, kinds and gates.
    """

    operations: list[_Operation]
    weights: Array
    table: pd.DataFrame


def invariant_basis(layout: Layout) -> InvariantBasis:
    """Return one invariant rate for each parameter of the TP model that is not gauge."""
    operations = sorted(_operations(layout), key=lambda operation: operation.rows is not None)
    owners = np.repeat(np.arange(len(operations)), [len(each.labels) for each in operations])
    moves = np.vstack([each.moves for each in operations])
    weights = np.eye(len(moves))

    def eliminate(among: Array) -> Array:
        """Make all but a few of these rates invariant, and return those few."""
        held = among[independent_rows(moves[among], owners[among])]
        rest = np.setdiff1d(among, held)
        weights[np.ix_(rest, held)] = -np.linalg.lstsq(moves[held].T, moves[rest].T)[0].T
        return held

    shared = np.concatenate(
        [eliminate(np.flatnonzero(owners == k)) for k in range(len(operations))]
    )
    held = eliminate(shared)
    weights = np.round(weights, 11)
    free = np.array([each.rows is not None for each in operations])[owners]
    labels = [label for each in operations for label in each.labels]
    kept = np.setdiff1d(np.flatnonzero(free), held)
    kept = kept[np.argsort(np.isin(kept, shared), kind="stable")]
    rows = []
    for k in kept:
        used = np.flatnonzero(weights[k])
        terms = [(weights[k, j], labels[j]) for j in used[::-1] if free[j] and j != k]
        gates = tuple(operations[j].name for j in dict.fromkeys([owners[k], *owners[used]]))
        rows.append((_label(labels[k], terms), "relational" if gates[1:] else "intrinsic", gates))
    table = pd.DataFrame(rows, columns=["rate", "kind", "gates"]).set_index("rate")
    own = [each for each in operations if each.rows is not None]
    return InvariantBasis(own, weights[np.ix_(kept, free)], table)


def invariant_table(
    layout: Layout,
    elements: Array,
    gate_rates: Mapping[str, Measured],
    error_bars: ErrorBars,
    unseen: Array | None = None,
) -> pd.DataFrame:
    """Return the invariant rates, from those of each free unitary gate's error generator."""
    found = invariant_basis(layout)

    def rates(operation: _Operation) -> Measured:
        weights, rows = operation.weights, operation.rows
        if weights is None or rows is None:
            return gate_rates[operation.name]

        def function(part: Array) -> Array:
            return weights @ (part - layout.ideal[rows])

        return Measured.of(function(elements[rows]), function, weights, error_bars, unseen, rows)

    invariants = Measured.stacked(list(map(rates, found.operations))).combined(found.weights)
    std = invariants.std
    if unseen is not None and unseen.size:
        # A gate that the circuits leave open can end where it has no generator, and so no slopes.
        std = np.where(np.isnan(invariants.value), np.inf, std)
    return found.table.assign(value=invariants.value, std=std)


def _label(first: str, terms: list[tuple[float, str]]) -> str:
    """Write a sum. No other sum begins with the same term, so even a cut one is unique."""
    words = [first]
    for weight, label in terms[: _LONGEST_LABEL - 1]:
        size = f"{abs(weight):.3g}"
        words += ["+" if weight > 0 else "-", label if size == "1" else f"{size} {label}"]
    more = len(terms) + 1 - _LONGEST_LABEL
    return " ".join(words) + (f" + {more} more" if more > 0 else "")


def _operations(layout: Layout) -> Iterator[_Operation]:
    d, width, target = layout.dimension, layout.width, layout.target
    gauge, paulis = generators.elementary_generators(d), basis.basis_labels(d)

    def linear(
        name: str, labels: list[str], weights: Array, changes: Array, rows: slice | None
    ) -> _Operation:
        return _Operation(name, labels, weights @ changes.reshape(len(gauge), -1).T, rows, weights)

    for name, ideal in target.gates.items():
        rows = layout.gate_rows(name) if name in layout.free_gates else None
        if name in layout.unitary_gates:
            changes = (gauge - ideal @ gauge @ ideal.T).reshape(len(gauge), -1)
            labels = [f"{kind}_{pauli}({name})" for kind, pauli in generators.generator_labels(d)]
            yield _Operation(name, labels, generators.dual_generators(d) @ changes.T, rows)
            continue
        # An instrument or a reset has no error generator, so its rates are its matrices' entries.
        results = [layout.slots[k][1] for k in layout.gate_slots[name]]
        maps = np.array([target.instruments.get(name, {"": ideal})[result] for result in results])
        entries = [
            f"{row}<-{column}({name}{result and ':'}{result})"
            for result in results
            for row in paulis
            for column in paulis
        ]
        # Trace preservation decides the first row of one result.
        changes = gauge[:, None] @ maps - maps @ gauge[:, None]
        yield linear(name, entries[width:], np.eye(maps.size)[width:], changes, rows)
    for k, (name, state) in enumerate(target.preparations.items()):
        start, labels = layout.states_start + k * width, [f"{p}({name})" for p in paulis[1:]]
        weights = np.sqrt(d) * np.eye(width)[1:]
        yield linear(name, labels, weights, gauge @ state, slice(start, start + width))
    for name, span in layout.effect_rows.items():
        outcomes, effects = zip(*target.measurements[name].items(), strict=True)
        labels = [f"{p}({name}:{outcome})" for outcome in outcomes[:-1] for p in paulis]
        weights = block_diag(np.eye(len(labels)) / np.sqrt(d), np.zeros((0, width)))
        rows = slice(*(layout.effects_start + end * width for end in (span.start, span.stop)))
        yield linear(name, labels, weights, -np.array(effects) @ gauge, rows)
