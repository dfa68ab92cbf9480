"""From a file's rows, in any format, to a ``Dataset`` in Qiskit's order."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qiskit_gst.core.checks import listing
from qiskit_gst.core.dataset import Dataset, note_origins
from qiskit_gst.core.sequences import Word
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.io.counts.names import final_results, has_digit_order, original, reversed_outcomes
from qiskit_gst.io.counts.notation import Circuit, is_pygsti_name, layer_gates, parse_circuit
from qiskit_gst.io.counts.source import PlacedError, at

MAX_OUTCOMES = 256
MAX_BRANCHED = 4096
MAX_TABLE = 50_000_000
MAX_EXPANDED = 10_000_000


class UnfilledError(GSTError):
    """A file lists circuits, but no counts."""


class Row(NamedTuple):
    """A circuit and its counts, as the file gives them."""

    place: str
    circuit: str
    counts: Mapping[str, float]


@dataclass
class Rows:
    """What a format's reader found.

    Attributes:
        rows: The rows.
        first_qubit_left: The bit order. None means that it goes with the gates' spelling.
        outcomes: Outcomes that the file declares.
        qubit_labels: Qubits that the file declares apart from its circuits.
    """

    rows: Sequence[Row]
    first_qubit_left: bool | None
    outcomes: Collection[str] = ()
    qubit_labels: Word | None = None


def assemble(
    found: Rows, source: str, *, swap: bool | Sequence[int] = False, reverse: bool = False
) -> Dataset:
    """Parse the circuits, and put the outcomes in Qiskit's order."""
    rows = found.rows
    outcomes = _outcomes(found)
    circuits, places = _circuits(rows)
    _check_filled(rows, source)
    labels = _qubit_labels(rows, circuits, places) or found.qubit_labels
    left = found.first_qubit_left
    if left is None:
        left = all(map(is_pygsti_name, places))
    if (reverse or swap) and not has_digit_order(outcomes):
        raise GSTError(f"Only digits can be swapped or reversed, not {listing(outcomes)}.")
    ordered = reversed_outcomes(outcomes) if left != reverse else {k: k for k in outcomes}
    relabel = {
        qubits: {k: _swapped(_permuted(v, qubits, labels), swap) for k, v in ordered.items()}
        for qubits in {None, *(circuit.qubits for circuit in circuits)}
    }
    renamed = _renamed(places)
    origins = {renamed.get(name, name): place for name, place in places.items()}
    pairs = []
    for row, circuit in zip(rows, circuits, strict=True):
        counts = {relabel[circuit.qubits][k]: count for k, count in row.counts.items()}
        pairs.append((circuit.sequence(renamed), counts))
        origins |= {k: row.place for k, count in counts.items() if count and k not in origins}
    dataset = Dataset(pairs, outcomes=relabel[None].values(), qubit_labels=labels)
    known = dict.fromkeys(dataset.outcomes, source)
    note_origins(dataset, known | {name: f"{source}, {place}" for name, place in origins.items()})
    return dataset


def _check_filled(rows: Sequence[Row], source: str) -> None:
    if not rows:
        raise GSTError("The file holds no circuits.")
    counts = [count for row in rows for count in row.counts.values()]
    if not any(counts):
        raise UnfilledError(
            f"This is an unfilled template: from {rows[0].place} on, its {len(rows)} circuits "
            "have no counts, or only zeros. Run the circuits and fill in the counts."
        )
    sums = (sum(row.counts.values()) for row in rows)
    if any(count % 1 for count in counts) and all(abs(total - 1) < 0.02 for total in sums):
        warn(
            f"{source}: Every row adds up to 1, so these look like frequencies. They are read as "
            "the counts of one shot, which makes error bars and N_sigma meaningless. Give counts."
        )


def _outcomes(found: Rows) -> list[str]:
    outcomes = set(found.outcomes).union(*(row.counts for row in found.rows))
    too_many = len(final_results(outcomes)) > MAX_OUTCOMES or len(outcomes) > MAX_BRANCHED
    if too_many or len(outcomes) * len(found.rows) > MAX_TABLE:
        raise GSTError(
            f"The file has {len(outcomes):,} outcomes in {len(found.rows):,} rows. The limits are "
            f"{MAX_OUTCOMES} outcomes, {MAX_BRANCHED:,} with mid-circuit results, and "
            f"{MAX_TABLE:,} for outcomes times rows."
        )
    return sorted(outcomes)


def _circuits(rows: Sequence[Row]) -> tuple[list[Circuit], dict[str, str]]:
    """Parse every circuit before any is expanded. Also return where each name first occurs."""
    circuits, expanded = [], 0
    places: dict[str, str] = {}
    for row in rows:
        with at(row.place):
            if not row.circuit:
                raise GSTError("The circuit is blank. Write the empty circuit as {}.")
            circuit = parse_circuit(row.circuit)
            expanded += max(circuit.written_out - len(row.circuit), 0)
            if expanded > MAX_EXPANDED:
                raise GSTError(
                    "A circuit keeps its longest repeat, and its others are written out. Those "
                    f"are now past the limit of {MAX_EXPANDED:,} gates for a file."
                )
        circuits.append(circuit)
        places |= {name: row.place for name in circuit.names() if name not in places}
    return circuits, places


def _qubit_labels(
    rows: Sequence[Row], circuits: Sequence[Circuit], names: Iterable[str]
) -> Word | None:
    # A name such as sx_0 or Gix counts places in the list, so the list may not change its order.
    any_order = all(":" in name or name in ("[]", "{idle}") for name in names)
    orders: dict[Word, str] = {}
    for row, circuit in zip(rows, circuits, strict=True):
        if circuit.qubits and circuit.qubits not in orders:
            first = next(iter(orders), circuit.qubits)
            if orders and not (any_order and set(first) == set(circuit.qubits) and len(first) <= 4):
                raise PlacedError(
                    f"{row.place}: This circuit is on the qubits {listing(circuit.qubits)}, but "
                    f"{orders[first]} is on {listing(first)}. List the same qubits for every "
                    "circuit, or put each group of qubits in its own file."
                )
            orders[circuit.qubits] = row.place
    return min(orders, default=None)


def _permuted(outcome: str, qubits: Word | None, labels: Word | None) -> str:
    """Convert the outcome of a circuit that lists the file's qubits in another order."""
    if not qubits or not labels or qubits == labels:
        return outcome
    if len(outcome) != len(labels) or not outcome.isdigit():
        raise GSTError("The circuits list their qubits in different orders. Use one order.")
    digits = dict(zip(qubits, outcome[::-1], strict=True))
    return "".join(digits[label] for label in labels[::-1])


def _swapped(outcome: str, swap: bool | Sequence[int]) -> str:
    digits = list(outcome[::-1])
    for qubit in range(len(digits) * swap) if isinstance(swap, bool) else swap:
        if qubit >= len(digits):
            raise GSTError(
                f"swap_outcomes names qubit {qubit}, but the data have {len(digits)} qubit(s), "
                "counted from 0."
            )
        digits[qubit] = {"0": "1", "1": "0"}.get(digits[qubit], digits[qubit])
    return "".join(digits[::-1])


def _renamed(names: Iterable[str]) -> dict[str, str]:
    """Undo aliases, and give one spelling to a parallel layer that the file spells two ways."""
    spellings: dict[Word, str] = {}
    renamed = {}
    for name in sorted(names):
        kept = original(spellings.setdefault(tuple(sorted(layer_gates(name))), name))
        if kept != name:
            renamed[name] = kept
    return renamed


def padded(rows: Sequence[Row]) -> Sequence[Row]:
    """Restore the zeros that a spreadsheet drops when it takes the outcome ``01`` for a number."""
    outcomes: set[str] = set().union(*(row.counts for row in rows))
    width = max(map(len, outcomes), default=0)
    if any(k.strip("01") or (k[0] == "0" and k != "0") for k in outcomes) or width < 2:
        return rows
    return [row._replace(counts={k.zfill(width): v for k, v in row.counts.items()}) for row in rows]
