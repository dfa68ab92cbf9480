"""Counts from the records that an ``ExperimentData`` holds, identified by their metadata."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import wait
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import checked_qubits, listing
from qiskit_gst.core.sequences import GateSequence
from qiskit_gst.exceptions import GSTError

SEQUENCE_KEY = "gst_sequence"
QUBITS_KEY = "gst_qubits"

Qubits: TypeAlias = tuple[int, ...]
CircuitCounts: TypeAlias = tuple[GateSequence, dict[str, float]]


def circuit_metadata(sequence: GateSequence, qubits: Qubits) -> dict[str, Any]:
    """Describe a circuit in the lists, strings and ints that survive IBM's request encoder."""
    return {SEQUENCE_KEY: sequence.__json_encode__(), QUBITS_KEY: list(qubits)}


def gst_parts(
    metadata: Mapping[str, Any], clbits: Sequence[int] | None = None
) -> Iterator[tuple[Any, Sequence[int]]]:
    """Yield the metadata and classical bits of each GST circuit in a possibly composite one."""
    if SEQUENCE_KEY in metadata:
        yield metadata, range(len(metadata[QUBITS_KEY])) if clbits is None else clbits
    for index, inner in enumerate(metadata.get("composite_metadata", ())):
        bits = clbits
        if "composite_clbits" in metadata:
            own = [int(bit) for bit in metadata["composite_clbits"][index]]
            bits = own if clbits is None else [clbits[bit] for bit in own]
        yield from gst_parts(inner or {}, bits)


class RecordedCounts:
    """The counts of every GST circuit among some records, by physical qubits."""

    def __init__(self, records: Iterable[Mapping[str, Any]]) -> None:
        self._rows: dict[Qubits, list[tuple[GateSequence, Array]]] = defaultdict(list)
        for record in records:
            parts = list(gst_parts(record.get("metadata") or {}))
            if not (parts and record.get("counts")):
                continue
            bits = bit_table(record["counts"], 1 + max(max(clbits) for _, clbits in parts))
            weights = np.fromiter(record["counts"].values(), dtype=float)
            for metadata, clbits in parts:
                values = bits[:, clbits] @ (1 << np.arange(len(clbits)))
                prep, germ, power, meas = metadata[SEQUENCE_KEY]
                sequence = _sequence(tuple(prep), tuple(germ), power, tuple(meas))
                counts = np.bincount(values, weights, 2 ** len(clbits))
                self._rows[tuple(map(int, metadata[QUBITS_KEY]))].append((sequence, counts))

    @property
    def groups(self) -> list[Qubits]:
        """The qubits of each GST experiment that has counts."""
        return list(self._rows)

    def rows(self, qubits: Qubits) -> list[CircuitCounts]:
        """Return each circuit played on ``qubits``, with its counts."""
        outcomes = [f"{value:0{len(qubits)}b}" for value in range(2 ** len(qubits))]
        return [
            (sequence, dict(zip(outcomes, counts.tolist(), strict=True)))
            for sequence, counts in self._rows.get(qubits, ())
        ]


def experiment_rows(data: Any, physical_qubits: Sequence[int] | None) -> list[CircuitCounts]:
    """Return the counts of the one GST experiment in ``data``, or of the one on these qubits."""
    if not hasattr(data, "_job_futures"):
        raise GSTError(f"data must be an ExperimentData, not {type(data).__name__}.")
    # block_for_results would wait for the analysis too, which may be the caller.
    wait(data._job_futures.values())
    recorded = RecordedCounts(data.data())
    groups = recorded.groups
    if not groups:
        raise GSTError("The data hold no counts from a GateSetTomography experiment.")
    chosen = groups if physical_qubits is None else [checked_qubits(physical_qubits)]
    if len(chosen) > 1 or chosen[0] not in groups:
        raise GSTError(f"The data hold GST on {listing(groups)}. Choose one as physical_qubits.")
    return recorded.rows(chosen[0])


def bit_table(outcomes: Iterable[str], width: int) -> Array:
    """Return the lowest ``width`` bits of binary or hexadecimal outcomes, bit k in column k."""
    words = (f"{int(o, 16):b}" if o.startswith("0x") else o.replace(" ", "") for o in outcomes)
    text = "".join(word.zfill(width)[-width:] for word in words)
    bits = np.frombuffer(text.encode(), dtype=np.uint8) - np.uint8(ord("0"))
    if bits.max(initial=0) > 1:
        raise GSTError("GST needs classified outcomes, written as bit strings.")
    return bits.reshape(-1, width)[:, ::-1]


# The qubits of a device play the same sequences, and can share the objects.
_sequence = lru_cache(maxsize=256)(GateSequence)
