"""All the circuits of one crosstalk experiment."""

import json
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from statistics import median_high
from typing import Any

import numpy as np

from qiskit_gst.crosstalk.chip import Chip
from qiskit_gst.crosstalk.dense_design import REFERENCE_CYCLES, cycle_count, dense_plays
from qiskit_gst.crosstalk.pair_design import FEWEST_CIRCUITS, ranked_circuits
from qiskit_gst.crosstalk.pair_forward import PairCircuit
from qiskit_gst.crosstalk.pair_model import PairTiming
from qiskit_gst.crosstalk.rounds import Rounds, idle_layer
from qiskit_gst.crosstalk.spectators import echoes, spectator_plays
from qiskit_gst.crosstalk.steps import DeviceLayer, Layers, Play

PAIR = "pair"
# At 1,000 shots and IBM's usual repetition delay, this many take under ten minutes.
DEFAULT_CIRCUITS = 2000
MAX_DEPTH = 256
_FEWEST_FOR_A_PAIR, _MOST_FOR_A_PAIR = 200, 600
_DENSE_CIRCUITS, _FEWEST_DENSE = 40, 16


def stamp_of(chip: Chip, rounds: Rounds) -> str:
    """Return what tells circuits for one chip and its rounds from those for another."""
    parts = [chip.qubits, sorted(chip.sx.items()), chip.regions, rounds.encode()]
    return f"{zlib.crc32(json.dumps(parts).encode()):08x}"


@dataclass(frozen=True)
class Programme:
    """A design for a whole device.

    Attributes:
        chip: The device.
        rounds: What plays together.
        depth: About the most layers in a circuit's repeated part.
        seed: For the twirls and the order.
        share: The share of the default number of circuits to play, where a time budget is tight.
    """

    chip: Chip
    rounds: Rounds
    depth: int
    seed: int
    share: float = 1.0

    @cached_property
    def _dense_count(self) -> int:
        return max(_FEWEST_DENSE, round(self.share * _DENSE_CIRCUITS))

    @cached_property
    def _pair_counts(self) -> list[int]:
        """The circuits of each round of pairs: what the others leave of a fixed total."""
        rounds = self.rounds
        others = sum(len([*echoes(self.chip, group, self.depth)]) for group in rounds.spectators)
        left = DEFAULT_CIRCUITS - others - _DENSE_CIRCUITS * (1 + len(rounds.dense))
        counts = (left + np.arange(len(rounds.pairs))) // len(rounds.pairs)
        counts = counts.clip(_FEWEST_FOR_A_PAIR, _MOST_FOR_A_PAIR)
        return [max(FEWEST_CIRCUITS, round(self.share * count)) for count in counts.tolist()]

    @cached_property
    def _ranked(self) -> tuple[PairCircuit, ...]:
        return ranked_circuits(self._typical_timing(), self.depth, max(self._pair_counts))

    def _typical_timing(self) -> PairTiming:
        timings = list(self.rounds.timings(self.chip).values())
        timings = [timing for timing in timings if timing.gate] or timings
        gate = Counter(timing.gate for timing in timings).most_common(1)[0][0]
        own, layer = (
            median_high(getattr(t, k) for t in timings) for k in ("entangler", "entangler_layer")
        )
        sx = (timings[0].sx_layer,) * 2
        return replace(timings[0], gate=gate, sx=sx, entangler=own, entangler_layer=layer)

    def pair_circuits(self, number: int) -> tuple[PairCircuit, ...]:
        """Return what each pair of one round plays."""
        return self._ranked[: self._pair_counts[number]]

    @cached_property
    def plays(self) -> list[Play]:
        """Every circuit, shuffled so that a drift does not pass for crosstalk."""
        layers, rng = Layers(self.chip), np.random.default_rng(self.seed)
        plays: list[Play] = []
        for number in range(len(self.rounds.pairs)):
            plays += self._pair_plays(layers, number)
        for number, watched in enumerate(self.rounds.spectators):
            plays += spectator_plays(layers, number, watched, self.depth)
        plays += dense_plays(layers, 0, (), REFERENCE_CYCLES, self._dense_count, rng)
        for number, group in enumerate(self.rounds.dense):
            cycles = cycle_count(self.chip, group, self.depth)
            plays += dense_plays(layers, number, group, cycles, self._dense_count, rng)
        return [plays[k] for k in rng.permutation(len(plays))]

    def _pair_plays(self, layers: Layers, number: int) -> Iterator[Play]:
        group = self.rounds.pairs[number]
        members = [self.chip.regions[k].qubits for k in group]
        wires = [[qubits[wire] for qubits in members if len(qubits) > wire] for wire in (0, 1)]
        timed = {"a": layers.sx(wires[0]), "b": layers.sx(wires[1]), "e": layers.entanglers(group)}
        turns = {
            (name, count): layers.rz(dict.fromkeys(own, count))
            for name, own in zip("AB", wires, strict=True)
            for count in range(4)
        }
        for circuit in self.pair_circuits(number):
            steps: list[DeviceLayer] = []
            for name, run in groupby(circuit.word()):
                count = len(list(run))
                if name == "w":
                    steps.append(layers.idle(count * idle_layer(self.chip)))
                else:
                    steps += [timed[name]] * count if name in timed else turns[name, count % 4]
            yield Play([PAIR, number, *circuit], steps)

    @property
    def stamp(self) -> str:
        """What every circuit's metadata begins with."""
        return stamp_of(self.chip, self.rounds)

    def description(self) -> dict[str, Any]:
        """Return what the analysis needs beside the circuits' own metadata."""
        parts = {"chip": self.chip.encode(), "rounds": self.rounds.encode()}
        return {"crosstalk": parts, "circuits": len(self.plays)}
