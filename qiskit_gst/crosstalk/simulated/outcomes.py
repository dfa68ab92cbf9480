"""Splitting a wide circuit into clusters that do not interact, and drawing its shots."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import Qubits
from qiskit_gst.crosstalk.simulated.cluster import Cluster, Local
from qiskit_gst.crosstalk.simulated.physics import GateKey, Moment, Physics
from qiskit_gst.exceptions import GSTError

# Independent clusters, each with its probabilities. Other qubits are in 0.
Distribution: TypeAlias = list[tuple[Qubits, Array]]

_NODES = ((0.0, 2 / 3), (3**0.5, 1 / 6), (-(3**0.5), 1 / 6))


class _Group(NamedTuple):
    """A cluster, its detunings from neighbours at rest, and the quadrature axis of each jitter."""

    qubits: Qubits
    shifts: tuple[tuple[int, float], ...]
    axes: tuple[tuple[int, int], ...]


class Simulation:
    """The exact probabilities of some circuits.

    Attributes:
        distributions: One for each circuit.
        dropped: The pairs whose ZZ was left out of some circuit, to keep its clusters small.
    """

    def __init__(self, physics: Physics, circuits: Sequence[Sequence[Moment]], most: int) -> None:
        self._physics, self._most = physics, most
        self.dropped: set[Qubits] = set()
        self.distributions: list[Distribution] = [[] for _ in circuits]
        alike = defaultdict(list)
        members: dict[_Group, list[int]] = defaultdict(list)
        for k, moments in enumerate(circuits):
            alike[frozenset().union(*(moment.drives for moment in set(moments)))].append(k)
        for drives, own in alike.items():
            for group in self._groups(drives):
                members[group] += own
        for group, own in members.items():
            found = self._probabilities(group, [circuits[k] for k in own])
            for k, probabilities in zip(own, found, strict=True):
                self.distributions[k].append((group.qubits, probabilities))

    def _groups(self, drives: frozenset[GateKey]) -> Iterator[_Group]:
        physics, driven = self._physics, {qubit for _, qubits in drives for qubit in qubits}
        tipped = {q for key in drives for q, a in physics.fields.get(key, {}).items() if any(a[:2])}
        moving = driven | tipped | {qubit for qubit, p in physics.preparation.items() if p}
        home: dict[int, Qubits] = {qubit: (qubit,) for qubit in moving}

        def join(qubits: Qubits) -> bool:
            merged = tuple(sorted({member for qubit in qubits for member in home[qubit]}))
            if len(merged) <= self._most:
                home.update(dict.fromkeys(merged, merged))
            return len(merged) <= self._most

        if not all(join(qubits) for _, qubits in drives if len(qubits) > 1):
            raise GSTError(
                f"A circuit's gates join more than {self._most} qubits, and the simulator holds "
                "their whole density matrix. Raise max_cluster, or simulate a smaller circuit."
            )
        entangled = dict(home)
        shifts: dict[int, float] = defaultdict(float)
        links = sorted(physics.zz, key=lambda p: (not driven.issuperset(p), -abs(physics.zz[p])))
        for pair in links:
            if physics.zz[pair] and moving.issuperset(pair):
                join(pair)
        coupled = defaultdict(set)
        for pair in links:
            if pair[1] in home.get(pair[0], ()):
                coupled[pair[0]].add(pair[1])
                coupled[pair[1]].add(pair[0])
            elif not driven.issuperset(pair):
                for qubit in pair:
                    shifts[qubit] += physics.zz[pair] / 2
            elif physics.zz[pair]:
                self.dropped.add(pair)
        for qubits in sorted(set(home.values())):
            # Qubits that are neither entangled nor coupled share an axis, which saves many nodes.
            axes: dict[int, int] = {}
            for qubit in (q for q in qubits if q in driven and physics.jitter.get(q)):
                taken = {axes.get(other) for other in coupled[qubit].union(entangled[qubit])}
                axes[qubit] = min(set(range(len(qubits))) - taken)
            yield _Group(qubits, tuple((q, shifts[q]) for q in qubits), tuple(axes.items()))

    def _probabilities(self, group: _Group, circuits: list[Sequence[Moment]]) -> Array:
        physics, own = self._physics, set(group.qubits)
        sources = set().union(*(physics.sources.get(qubit, ()) for qubit in own)) - own
        local: dict[Local, int] = {((), 0): -1}
        numbers: dict[Moment, int] = {}
        for moment in dict.fromkeys(moment for moments in circuits for moment in moments):
            places = {k for q in own for k in moment.by_qubit.get(q, ())}
            if moment.length:
                near = (k for q in sources for k in moment.by_qubit.get(q, ()))
                places.update(k for k in near if moment.events[k].end > moment.events[k].start)
            seen = tuple(moment.events[k] for k in sorted(places)), moment.length
            numbers[moment] = local.setdefault(seen, len(local) - 1)
        rows = [[numbers[moment] for moment in moments] for moments in circuits]
        table = np.full((len(rows), max(map(len, rows))), -1)
        for line, row in zip(table, rows, strict=True):
            line[: len(row)] = row
        # Like circuits side by side share more of their steps.
        order = np.array(sorted(range(len(rows)), key=lambda k: (len(rows[k]) // 16, rows[k])))
        total = np.zeros((len(rows), 2 ** len(own)))
        for nodes in product(_NODES, repeat=len({axis for _, axis in group.axes})):
            shifts = dict(group.shifts)
            for qubit, axis in group.axes:
                shifts[qubit] += physics.jitter[qubit] * nodes[axis][0]
            found = Cluster(physics, group.qubits, shifts).probabilities([*local][1:], table[order])
            total[order] += np.prod([weight for _, weight in nodes]) * found
        total = total.clip(0)
        return total / total.sum(axis=1, keepdims=True)


def sampled(
    physics: Physics,
    distribution: Distribution,
    measured: Mapping[int, int],
    shots: int,
    rng: np.random.Generator,
) -> dict[str, int]:
    """Return hexadecimal counts, given the qubit that each classical bit reads."""
    states: dict[int, Array] = {}
    for qubits, probabilities in distribution:
        drawn = np.searchsorted(np.cumsum(probabilities[:-1]), rng.random(shots), side="right")
        states |= {qubit: drawn >> k & 1 for k, qubit in enumerate(qubits)}
    bits = np.zeros((64 * (max(measured, default=0) // 64 + 1), shots), dtype=bool)
    for clbit, qubit in measured.items():
        state = states.get(qubit, 0)
        errors = np.array(physics.readout.get(qubit, (0.0, 0.0)))
        bits[clbit] = state ^ (rng.random(shots) < errors[state]) if errors.any() else state
    packed = np.ascontiguousarray(np.packbits(bits, axis=0, bitorder="little").T)
    if len(bits) == 64:
        values, counts = np.unique(packed.view("<u8"), return_counts=True)
        return dict(zip(map(hex, values.tolist()), counts.tolist(), strict=True))
    return dict(Counter(hex(int.from_bytes(row, "little")) for row in map(bytes, packed)))
