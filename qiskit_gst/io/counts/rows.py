"""From a file's rows, in any format, to a ``Dataset`` in Qiskit's order."""

from collections.abc import Iterable, Mapping, Sequence
from math import nan

import numpy as np

from qiskit_gst.core.checks import listing
from qiskit_gst.core.dataset import Dataset, note_origins, note_physical_qubits
from qiskit_gst.core.sequences import GateSequence, Word
from qiskit_gst.core.timed import TimedDataset, timed_from_arrays, warn_of_times
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.io.counts.names import final_results, has_digit_order, original
from qiskit_gst.io.counts.notation import Circuit, layer_gates, parse_circuit
from qiskit_gst.io.counts.outcome_labels import (
    Corrections,
    in_qiskit_order,
    is_first_left,
    plain_bits,
    pygsti_qubits,
)
from qiskit_gst.io.counts.parts import Row, Rows
from qiskit_gst.io.counts.source import PlacedError, at

MAX_OUTCOMES = 256
MAX_BRANCHED = 4096
MAX_TABLE = 50_000_000
MAX_EXPANDED = 10_000_000


class UnfilledError(GSTError):
    """A file lists circuits, but no counts."""


def assemble(
    found: Rows, source: str, corrections: Corrections | None = None, *, times: bool = False
) -> Dataset:
    """Parse the circuits, and put the outcomes in Qiskit's order."""
    rows, corrections = found.rows, corrections or Corrections()
    given = _outcomes(found)
    circuits, places = _circuits(rows)
    _check_filled(rows, source)
    bits = plain_bits(given, places) if found.raw else {k: k for k in given}
    outcomes = list(bits.values())
    left = is_first_left(found, outcomes, places, corrections)
    labels = _qubit_labels(rows, circuits, places) or found.qubit_labels
    if left and not labels:
        labels = pygsti_qubits(places, source)
    swap, reverse, _ = corrections
    if (reverse or swap) and not has_digit_order(outcomes):
        raise GSTError(f"Only digits can be swapped or reversed, not {listing(outcomes)}.")
    relabel = {}
    for qubits in {None, *(circuit.qubits for circuit in circuits.values())}:
        ordered = in_qiskit_order(outcomes, left != reverse, swap, qubits, labels)
        relabel[qubits] = {k: ordered[v] for k, v in bits.items()}
    renamed = _renamed(places)
    sequences = {text: circuit.sequence(renamed) for text, circuit in circuits.items()}
    spellings = {text: relabel[circuit.qubits] for text, circuit in circuits.items()}
    if times:
        dataset: Dataset = _timed(found, sequences, spellings, labels, source)
    else:
        pairs = (
            (sequences[row.circuit], {spellings[row.circuit][k]: n for k, n in row.counts.items()})
            for row in rows
        )
        dataset = Dataset(pairs, outcomes=relabel[None].values(), qubit_labels=labels)
    origins = {renamed.get(name, name): place for name, place in places.items()}
    for row in rows:
        for outcome, count in row.counts.items():
            if count:
                origins.setdefault(spellings[row.circuit][outcome], row.place)
    known = dict.fromkeys(dataset.outcomes, source)
    note_origins(dataset, known | {name: f"{source}, {place}" for name, place in origins.items()})
    if found.physical_qubits:
        note_physical_qubits(dataset, found.physical_qubits)
    return dataset


def _timed(
    found: Rows,
    sequences: Mapping[str, GateSequence],
    spellings: Mapping[str, Mapping[str, str]],
    labels: Word | None,
    source: str,
) -> TimedDataset:
    rows = found.rows
    outcomes = sorted(set().union(*{id(v): v.values() for v in spellings.values()}.values()))
    columns = {outcome: k for k, outcome in enumerate(outcomes)}
    indices = {text: k for k, text in enumerate(sequences)}
    counts = np.zeros((len(rows), len(outcomes)))
    for k, row in enumerate(rows):
        for outcome, count in row.counts.items():
            counts[k, columns[spellings[row.circuit][outcome]]] = count
    dataset = timed_from_arrays(
        list(sequences.values()),
        [indices[row.circuit] for row in rows],
        [nan if row.time is None or found.time_fault else row.time for row in rows],
        counts,
        outcomes,
        qubit_labels=labels,
        assumption=found.assumption,
    )
    played = {row.circuit for row in rows if any(row.counts.values())}
    if empty := [row.place for row in rows if not row.counts and row.circuit in played]:
        warn(f"{source}, {empty[0]}: Skipped {len(empty)} of {len(rows)} rows with no counts.")
    if found.time_fault:
        warn(
            f"{source}: {found.time_fault} Until then drift cannot be followed, but the counts "
            "are kept, and the plain fit uses them all."
        )
    else:
        warn_of_times(dataset)
    return dataset


def _check_filled(rows: Sequence[Row], source: str) -> None:
    if not rows:
        raise GSTError("The file holds no circuits.")
    if not any(any(row.counts.values()) for row in rows):
        raise UnfilledError(
            f"This is an unfilled template: from {rows[0].place} on, its {len(rows)} circuits "
            "have no counts, or only zeros. Run the circuits and fill in the counts."
        )
    single = all(abs(sum(row.counts.values()) - 1) < 0.02 for row in rows)
    if single and any(count % 1 for row in rows for count in row.counts.values()):
        warn(
            f"{source}: Every row adds up to 1, so these look like frequencies. They are read as "
            "the counts of one shot, which makes error bars and N_sigma meaningless. Give counts, "
            "or add a 'shots' column."
        )


def _outcomes(found: Rows) -> list[str]:
    outcomes = {*found.outcomes, *(outcome for row in found.rows for outcome in row.counts)}
    too_many = len(final_results(outcomes)) > MAX_OUTCOMES or len(outcomes) > MAX_BRANCHED
    if too_many or len(outcomes) * len(found.rows) > MAX_TABLE:
        raise GSTError(
            f"The file has {len(outcomes):,} outcomes in {len(found.rows):,} rows. The limits are "
            f"{MAX_OUTCOMES} outcomes, {MAX_BRANCHED:,} with mid-circuit results, and "
            f"{MAX_TABLE:,} for outcomes times rows."
        )
    return sorted(outcomes)


def _circuits(rows: Sequence[Row]) -> tuple[dict[str, Circuit], dict[str, str]]:
    """Parse every circuit before any is expanded. Also return where each name first occurs."""
    circuits: dict[str, Circuit] = {}
    places: dict[str, str] = {}
    expanded, last = 0, None
    for place, text, _, _ in rows:
        if (place, text) == last:
            continue  # One circuit's series.
        last = place, text
        with at(place):
            if not text:
                raise GSTError("The circuit is blank. Write the empty circuit as {}.")
            if text not in circuits:
                circuits[text] = parse_circuit(text)
                places |= {name: place for name in circuits[text].names() if name not in places}
            expanded += max(circuits[text].written_out - len(text), 0)
            if expanded > MAX_EXPANDED:
                raise GSTError(
                    "A circuit keeps its longest repeat, and its others are written out. Those "
                    f"are now past the limit of {MAX_EXPANDED:,} gates for a file."
                )
    return circuits, places


def _qubit_labels(
    rows: Sequence[Row], circuits: Mapping[str, Circuit], names: Iterable[str]
) -> Word | None:
    # A name such as sx_0 or Gix counts places in the list, so the list may not change its order.
    any_order = all(":" in name or name in ("[]", "{idle}") for name in names)
    orders: dict[Word, str] = {}
    for row in rows:
        circuit = circuits[row.circuit]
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
