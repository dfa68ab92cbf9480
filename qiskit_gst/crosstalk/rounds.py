"""Which parts of a device may be measured in the same circuits."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import rustworkx as rx

from qiskit_gst.crosstalk.chip import Chip
from qiskit_gst.crosstalk.pair_model import PairTiming
from qiskit_gst.exceptions import GSTError

MAX_ROUNDS = 30
MAX_SPECTATOR_ROUNDS = 100
_IDLE_IN_SX = 4


@dataclass(frozen=True)
class Rounds:
    """The groups that play together. A region is named by its place in ``Chip.regions``.

    Attributes:
        pairs: Regions that neither share a qubit nor are neighbours.
        spectators: Couplers, each with a neighbour whose phase is read.
        dense: Couplers that only share no qubit. The first group is empty: it plays sx alone.
    """

    pairs: tuple[tuple[int, ...], ...]
    spectators: tuple[tuple[tuple[int, int], ...], ...]
    dense: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, chip: Chip) -> Self:
        """Share out a chip."""
        couplers = [k for k, region in enumerate(chip.regions) if region.gate]
        found = cls(_pair_rounds(chip), _spectator_rounds(chip, couplers), _dense(chip, couplers))
        for kind, most in (("pairs", MAX_ROUNDS), ("spectators", MAX_SPECTATOR_ROUNDS)):
            if (count := len(getattr(found, kind))) > most:
                raise GSTError(
                    f"These qubits are so closely coupled that their {kind} need {count} rounds "
                    f"of circuits, and the limit is {most}. Take fewer qubits, or name fewer pairs."
                )
        return found

    def encode(self) -> dict[str, Any]:
        """Return plain JSON values."""
        return {
            "pairs": [list(group) for group in self.pairs],
            "spectators": [[list(item) for item in group] for group in self.spectators],
            "dense": [list(group) for group in self.dense],
        }

    @classmethod
    def decode(cls, value: dict[str, Any]) -> Self:
        """Invert ``encode``."""
        spectators = tuple(tuple(map(tuple, group)) for group in value["spectators"])
        return cls(tuple(map(tuple, value["pairs"])), spectators, tuple(map(tuple, value["dense"])))

    def timings(self, chip: Chip) -> dict[int, PairTiming]:
        """Return the timing of each region, in the round in which it is fitted."""
        found, time = {}, chip.microseconds
        for group in self.pairs:
            layer = entangler_layer(chip, group)
            for k in group:
                qubits, gate, ticks = chip.regions[k]
                sx = time(chip.sx[qubits[0]]), time(chip.sx[qubits[-1]])
                lengths = chip.sx_layer, ticks or layer, layer, idle_layer(chip)
                found[k] = PairTiming(gate, sx, *map(time, lengths))
        return found


def entangler_layer(chip: Chip, regions: Sequence[int]) -> int:
    """Return the length of the layer in which these regions play their entanglers."""
    return chip.layer(chip.regions[k].ticks for k in regions) or chip.sx_layer


def idle_layer(chip: Chip) -> int:
    """Return the length of an idle layer."""
    return _IDLE_IN_SX * chip.sx_layer


def _clashes(groups: Sequence[Sequence[int]], reach: Sequence[set[int]]) -> list[set[int]]:
    """Return, for each group of qubits, the others that have a qubit within its reach."""
    holders = defaultdict(set)
    for k, group in enumerate(groups):
        for qubit in group:
            holders[qubit].add(k)
    return [set().union(*(holders[q] for q in near)) - {k} for k, near in enumerate(reach)]


def _near(chip: Chip, groups: Sequence[Sequence[int]]) -> list[set[int]]:
    return _clashes(groups, [chip.around(group).union(group) for group in groups])


def _coloured(clashes: list[set[int]]) -> list[list[int]]:
    """Return few groups, none of which holds two items that clash."""
    if not clashes:
        return []
    graph = rx.PyGraph()
    graph.add_nodes_from(clashes)
    graph.add_edges_from_no_data([(k, m) for k, own in enumerate(clashes) for m in own if k < m])
    found = rx.graph_greedy_color(graph, strategy=rx.ColoringStrategy.Saturation)
    colours = [found[k] for k in range(len(clashes))]
    return [[k for k, c in enumerate(colours) if c == colour] for colour in sorted(set(colours))]


def _pair_rounds(chip: Chip) -> tuple[tuple[int, ...], ...]:
    return tuple(map(tuple, _coloured(_near(chip, [region.qubits for region in chip.regions]))))


def _spectator_rounds(chip: Chip, couplers: list[int]) -> tuple[tuple[tuple[int, int], ...], ...]:
    items = [(k, qubit) for k in couplers for qubit in sorted(chip.around(chip.regions[k].qubits))]
    near = _near(chip, [(*chip.regions[k].qubits, qubit) for k, qubit in items])
    # One coupler's spectators are read together, unless they are neighbours themselves.
    clashes = [
        {m for m in others if items[m][0] != k or items[m][1] in chip.neighbours[qubit]}
        for (k, qubit), others in zip(items, near, strict=True)
    ]
    return tuple(tuple(items[m] for m in group) for group in _coloured(clashes))


def _dense(chip: Chip, couplers: list[int]) -> tuple[tuple[int, ...], ...]:
    pairs = [chip.regions[k].qubits for k in couplers]
    clashes, layers = _clashes(pairs, list(map(set, pairs))), []
    for group in _coloured(clashes):
        # Fill the layer up with couplers that other layers have too.
        chosen = set(group)
        for k, others in enumerate(clashes):
            if chosen.isdisjoint(others):
                chosen.add(k)
        layers.append(tuple(couplers[k] for k in sorted(chosen)))
    return ((), *layers)
