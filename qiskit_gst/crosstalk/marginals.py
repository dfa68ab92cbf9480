"""Reducing a device's long bit strings to the few small tables that the fits need."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.crosstalk.chip import Chip
from qiskit_gst.crosstalk.dense_design import DENSE, REFERENCE_CYCLES
from qiskit_gst.crosstalk.pair_design import BASIS_CIRCUITS
from qiskit_gst.crosstalk.pair_forward import PULSES, PairCircuit
from qiskit_gst.crosstalk.programme import PAIR, stamp_of
from qiskit_gst.crosstalk.rounds import Rounds
from qiskit_gst.crosstalk.spectators import SPECTATOR, Echo
from qiskit_gst.crosstalk.steps import CIRCUIT_KEY
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.job_records import bit_table

# A qubit whose readout changes by less than this when it is flipped is taken to be dead.
LEAST_CONTRAST = 0.3
# A neighbour that reads 1 this often at rest would cost more shots than selecting on it is worth.
_MOST_AT_REST = 0.25


def dense_blocks(chip: Chip, group: Iterable[int]) -> list[tuple[int, ...]]:
    """Return a dense layer's couplers, and then each qubit that is in none of them."""
    pairs = [chip.regions[k].qubits for k in group]
    paired = {qubit for pair in pairs for qubit in pair}
    return pairs + [(qubit,) for qubit in chip.sx if qubit not in paired]


class Marginals:
    """The counts of a run. Circuits that were played more than once are added up.

    Attributes:
        levels: Each qubit's chance of reading 1 at rest and when flipped. NaN if not seen.
        dead: The qubits for which those hardly differ.
        pairs: For each round, the counts of each circuit by region and outcome. Only shots in
            which the region's neighbours read 0 are kept.
        spectators: For each round, the counts of each circuit by spectator and outcome.
        dense: For each layer, the counts of each circuit, named by its cycles, number, axes
            and right outcome, by block and outcome. The reference circuits are in each layer.
        circuits: The number of circuits with counts.
        shots: Their shots in all.
    """

    def __init__(self, chip: Chip, rounds: Rounds, records: Iterable[Mapping[str, Any]]) -> None:
        self._chip, self._rounds = chip, rounds
        rows = _labelled(records, stamp_of(chip, rounds))
        self.circuits = len(rows)
        self.shots = float(sum(sum(counts.values()) for _, counts in rows))
        self.pairs: list[dict[PairCircuit, Array]] = [{} for _ in rounds.pairs]
        self.spectators: list[dict[Echo, Array]] = [{} for _ in rounds.spectators]
        self.dense: list[dict[tuple[Any, ...], Array]] = [{} for _ in rounds.dense]
        self.levels = self._levels(rows)
        self.dead = {q for q, (low, high) in self.levels.items() if high - low < LEAST_CONTRAST}
        regions = [[chip.regions[k].qubits for k in group] for group in rounds.pairs]
        pairs = [(self._columns(own), self._guards(own)) for own in regions]
        watchers = [self._columns([(q,) for _, q in group]) for group in rounds.spectators]
        blocks = [self._columns(dense_blocks(chip, group)) for group in rounds.dense]
        for (kind, number, *rest), counts in rows:
            bits, weights = self._bits(counts)
            if kind == PAIR:
                columns, guards = pairs[number]
                kept = weights * ~bits[guards].any(axis=1)
                _add(self.pairs[number], PairCircuit(*rest), _tally(bits, columns, kept))
            elif kind == SPECTATOR:
                found = _tally(bits, watchers[number], weights)[:, :2]
                _add(self.spectators[number], Echo(*rest), found)
            elif kind == DENSE:
                for k in range(len(blocks)) if rest[0] == REFERENCE_CYCLES else [number]:
                    _add(self.dense[k], tuple(rest), _tally(bits, blocks[k], weights))

    def _bits(self, counts: Mapping[str, float]) -> tuple[Array, Array]:
        """Return the outcomes by classical bit, with a last that is always 0, and the counts."""
        width, first = len(self._chip.qubits), next(iter(counts))
        if not isinstance(first, str):
            raise GSTError(f"Outcomes must be binary or hexadecimal strings, not {first!r:.80}.")
        if not first.startswith("0x") and len(first.replace(" ", "")) > width:
            raise GSTError(
                f"The outcomes have {len(first.replace(' ', ''))} bits, and the circuits {width}."
            )
        weights = np.fromiter(counts.values(), dtype=float)
        if not (np.isfinite(weights).all() and weights.min() >= 0):
            raise GSTError("Counts must be finite, and not negative.")
        bits = np.zeros((width + 1, len(counts)), dtype=np.uint8)
        bits[:-1] = bit_table(counts, width).T
        return bits, weights

    def _columns(self, groups: list[Any], width: int = 2) -> Array:
        """Return the classical bits of some groups, filled up with the bit that is always 0."""
        columns = np.full((len(groups), width), -1)
        for row, group in zip(columns, groups, strict=True):
            row[: len(group)] = [self._chip.clbits[qubit] for qubit in group]
        return columns

    def _guards(self, regions: list[tuple[int, ...]]) -> Array:
        poor = self.dead | {q for q, (low, _) in self.levels.items() if low > _MOST_AT_REST}
        groups = [self._chip.around(qubits) - poor for qubits in regions]
        return self._columns(groups, max(1, *map(len, groups)))

    def _levels(self, rows: list[tuple[Any, Any]]) -> dict[int, Array]:
        ones, shots = (np.zeros((len(self._chip.qubits), 2)) for _ in range(2))
        for (kind, number, *rest), counts in rows:
            if kind == PAIR and tuple(rest) in BASIS_CIRCUITS:
                bits, weights = self._bits(counts)
                flipped = PULSES[list(divmod(rest[0], 6))[::-1]] // 2
                for k in self._rounds.pairs[number]:
                    for qubit, state in zip(self._chip.regions[k].qubits, flipped, strict=False):
                        bit = self._chip.clbits[qubit]
                        ones[bit, state] += bits[bit] @ weights
                        shots[bit, state] += weights.sum()
        levels = np.divide(ones, shots, out=np.full_like(ones, np.nan), where=shots > 0)
        return {qubit: levels[self._chip.clbits[qubit]] for qubit in self._chip.sx}


def _labelled(records: Iterable[Mapping[str, Any]], stamp: str) -> list[tuple[Any, Any]]:
    rows = []
    for record in records:
        label, counts = (record.get("metadata") or {}).get(CIRCUIT_KEY), record.get("counts")
        if label and counts:
            if label[0] != stamp:
                raise GSTError(
                    "The data hold circuits of a crosstalk experiment on other qubits or pairs, or "
                    "with other gate lengths. Analyse each experiment's counts by themselves."
                )
            rows.append((tuple(x if isinstance(x, str) else int(x) for x in label[1:]), counts))
    if not rows:
        raise GSTError("The data hold no counts from the circuits of a CrosstalkTomography.")
    if all(sum(counts.values()) < 1.5 for _, counts in rows):
        raise GSTError(
            "Each circuit's counts add up to one, so they are probabilities or single shots. "
            "Error bars need the counts of many shots."
        )
    # A fixed order makes the result the same, to the last digit, however the jobs came back.
    return sorted(rows, key=lambda row: row[0])


def _tally(bits: Array, columns: Array, weights: Array) -> Array:
    """Return the counts of each group's four outcomes."""
    cells = bits[columns[:, 0]] + 2 * bits[columns[:, 1]] + 4 * np.arange(len(columns))[:, None]
    weights = np.broadcast_to(weights, cells.shape)
    return np.bincount(cells.ravel(), weights.ravel(), 4 * len(columns)).reshape(-1, 4)


def _add(table: dict[Any, Array], key: Any, counts: Array) -> None:
    table[key] = table.get(key, 0) + counts
