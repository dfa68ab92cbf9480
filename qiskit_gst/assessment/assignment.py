"""How often each qubit is misread, when the gate set's own gates prepare it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qiskit_gst.assessment.error_bars import ErrorBars
from qiskit_gst.assessment.measured import Measured
from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.sequences import Word
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.fisher import jacobian
from qiskit_gst.forward.layout import Layout

_LONGEST = 8
_MOST_STATES = 2000


def assignment_table(
    layout: Layout, elements: Array, error_bars: ErrorBars, unseen: Array | None = None
) -> pd.DataFrame:
    """Return P(1 given 0) and P(0 given 1) of each qubit, while the others are in 0.

    Of a qudit, these are the lowest two levels. A figure is NaN if no short sequence of ideal gates
    prepares its state, or if no measurement tells the levels apart.
    """
    d, qubits = layout.dimension, layout.target.num_qubits
    count, words = qubits or 1, _preparations(layout)
    names = ("p1_given_0", "p0_given_1")
    table = pd.DataFrame(
        np.nan,
        index=pd.RangeIndex(count, name="qubit"),
        columns=[name + end for name in names for end in ("", "_std")],
    )
    cells, sequences, wrong = [], [], []
    for q in range(count):
        bits = np.arange(d) >> q & 1 if qubits else np.arange(d)
        for bit, name in enumerate(names):
            for measurement, outcomes in _readings(layout, bits == 1 - bit):
                if bit << q in words:
                    cells.append((q, name))
                    sequences.append((*words[bit << q], measurement))
                    wrong.append(outcomes)
                break
    if not cells:
        return table
    circuits = CircuitTable.compile(layout, sequences)
    width = circuits.possible.shape[1]
    picks = np.array([np.pad(row, (0, width - len(row))) for row in wrong], dtype=float)

    def function(other: Array) -> Array:
        return np.einsum("co,co->c", picks, circuits.probabilities(other))

    slopes = np.einsum("co,coe->ce", picks, jacobian(circuits, elements))
    found = Measured.of(function(elements), function, slopes, error_bars, unseen)
    for (q, name), value, bar in zip(cells, found.value, found.std, strict=True):
        table.loc[q, [name, f"{name}_std"]] = value, bar
    return table


def _readings(layout: Layout, levels: Array) -> Iterator[tuple[str, Array]]:
    """Yield each measurement that ideally detects these levels, and the outcomes that say so."""
    projector = basis.to_vector(np.diag(levels.astype(float)))
    for name, effects in layout.target.measurements.items():
        ideal = np.array(list(effects.values()))
        outcomes = ideal @ projector > 1e-6
        if np.allclose(outcomes @ ideal, projector, atol=1e-6):
            yield name, outcomes


def _preparations(layout: Layout) -> dict[int, Word]:
    """Return the shortest sequence that prepares the ground state, and each qubit's 1."""
    target, d = layout.target, layout.dimension
    wanted = [0, *(1 << q for q in range(target.num_qubits or 1))]
    levels = basis.to_vector(np.array([np.diag(np.eye(d)[level]) for level in wanted]))
    frontier: list[tuple[Word, Array]] = [((k,), state) for k, state in target.preparations.items()]
    gates = {name: target.gates[name] for name in layout.unitary_gates}
    found: dict[int, Word] = {}
    seen: set[bytes] = set()
    for _ in range(_LONGEST + 1):
        fresh = []
        for word, state in frontier:
            if (key := (np.round(state, 6) + 0.0).tobytes()) not in seen:
                seen.add(key)
                fresh.append((word, state))
                for k in np.flatnonzero(levels @ state > 1 - 1e-9):
                    found.setdefault(wanted[k], word)
        if len(found) == len(wanted) or len(seen) > _MOST_STATES:
            break
        frontier = [
            ((*w, name), gate @ state) for w, state in fresh for name, gate in gates.items()
        ]
    return found
