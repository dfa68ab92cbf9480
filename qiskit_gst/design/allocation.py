"""Which circuits repay their processor time best, given the errors that the gates should have.

Every germ climbs the depths with a few circuits, which keeps a fit on the right branch of each
phase, and which still measures a gate that is far worse than expected. Further circuits are then
ranked by how much each lowers the relative error bars for the time that it takes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qiskit_gst.core.basis import Array, hamiltonian_generators
from qiskit_gst.core.sequences import GateSequence, Word
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.design.amplification import Amplifier
from qiskit_gst.design.depths import (
    BaseCircuit,
    Plaquette,
    base_circuits,
    depth_ladder,
    useful_depth,
)
from qiskit_gst.design.greedy import Knowledge, Level, Probe, Selection
from qiskit_gst.design.pairs import Reducer
from qiskit_gst.design.request import Search, fiducials_and_germs, plaquettes

# The design must also serve gates that are this many times worse than expected.
WORSE = 3.0
# A germ measures its decay best where that has shrunk the signal by exp(-0.8).
_BEST_DECAY = 0.8
# How much the infidelities count, the coherent errors, and all the gates' entries together.
_INFIDELITY, _COHERENT, _ENTRIES = 0.45, 0.48, 0.07
# Further circuits are drawn from this many of each germ's deepest powers.
_POWERS = 3
# The most sets of unitaries that are tried: the target, and some with small errors.
_UNITARIES = 3
_MOST_VISIBILITY = 0.98
# They are taken in rounds, at most as many as the needed ones in all. More circuits are more to
# send and to fit, so a round must lower the variance by this share for each share that it adds.
_ROUNDS, _LARGE_ROUNDS, _WORTH = 12, 6, 0.1


@dataclass(frozen=True)
class Outlook:
    """What is expected of the qubits that share a design. Equal outlooks share one search.

    Attributes:
        decay: For each gate, the η by which it shrinks the signal, on a typical qubit or pair.
        poor_decay: The same on a poor one.
        visibility: The share of the signal that survives preparation and measurement.
        durations: For each gate, its seconds.
        shot_overhead: The seconds of a shot beside its gates.
    """

    decay: tuple[tuple[str, float], ...]
    poor_decay: tuple[tuple[str, float], ...]
    visibility: float
    durations: tuple[tuple[str, float], ...]
    shot_overhead: float

    def seconds(self, sequences: Sequence[GateSequence]) -> Array:
        """Return the time of one shot of each circuit."""
        timed = [(name, time) for name, time in self.durations if time]
        gates = [sum(s.count(name) * time for name, time in timed) for s in sequences]
        return self.shot_overhead + np.array(gates, dtype=float)

    def bases(self, germs: Sequence[Word], ceiling: int) -> list[BaseCircuit]:
        """Return each germ's powers, up to where decoherence ends its gain."""
        depths = depth_ladder(ceiling, 2, None)
        decay = {name: rate / _BEST_DECAY for name, rate in self.decay}
        return base_circuits({germ: useful_depth(germ, decay, depths) for germ in germs}, depths)


@dataclass(frozen=True, eq=False)
class Allocation:
    """The circuits that a design needs, and further ones in the order of their worth.

    Attributes:
        request: The search that they answer.
        needed: The pairs that each base circuit needs.
        further: The base circuit and the pair of each further circuit.
        log_variances: The mean logarithm of the variances, with none of those, one, two and so on.
    """

    request: Search
    needed: Selection
    further: list[tuple[BaseCircuit, int]]
    log_variances: Array

    def blocks(self, count: int) -> tuple[Plaquette, ...]:
        """Return the design with the first ``count`` further circuits."""
        selection = {base: list(pairs) for base, pairs in self.needed.items()}
        for base, pair in self.further[:count]:
            selection[base].append(pair)
        return plaquettes(self.request, list(selection), selection)

    def sequences(self) -> list[GateSequence]:
        """Return the further circuits."""
        preps, meas, _ = fiducials_and_germs(self.request)
        return [
            GateSequence(preps[pair // len(meas)], base.germ, base.power, meas[pair % len(meas)])
            for base, pair in self.further
        ]


class _Aims(Knowledge):
    """Weighs each gate's infidelity and coherent errors, each relative to its present variance."""

    def __init__(self, known: Knowledge, share: float, importance: Array) -> None:
        super().__init__(known.probe, share)
        self._importance = importance.astype(np.float32)[:, None]
        self.information, self.depth = known.information, known.depth
        self._directions = _error_directions(known.probe.amplifier).astype(np.float32)
        self._gauge = known.probe.amplifier.gauge.astype(np.float32)
        self.log_variance = 0.0

    def weights(self, covariance: Array) -> tuple[float, Array | None]:
        gates, count, size = self._directions.shape
        flat = self._directions.reshape(-1, size)
        each = np.vecdot(flat @ covariance, flat).reshape(gates, count)
        infidelity, coherent = each[:, :1], each[:, 1:].sum(axis=1, keepdims=True)
        entries = float(np.trace(covariance) - np.vdot(self._gauge @ covariance, self._gauge))
        # The gauge can hold all of a gate's coherent errors.
        coherent = np.maximum(coherent, 1e-6 * entries / size)
        logs = _INFIDELITY * np.log(infidelity) + _COHERENT * np.log(coherent)
        self.log_variance = self.share * float(
            np.vdot(self._importance, logs) + _ENTRIES * np.log(entries)
        )
        weights = np.hstack([_INFIDELITY / infidelity, (_COHERENT / coherent).repeat(count - 1, 1)])
        roots = np.sqrt(weights * self._importance * self.share).ravel()
        return self.share * _ENTRIES / entries, flat.T * roots


def _error_directions(amplifier: Amplifier) -> Array:
    """Return, for each free gate, the slopes of its infidelity and then of its rotation angles."""
    layout, gauge = amplifier.layout, amplifier.gauge
    gates = layout.split(layout.ideal)[0]
    generators = np.array([np.eye(layout.width), *hamiltonian_generators(layout.dimension)])
    own = (generators @ gates[:, None])[:, :, 1:].reshape(len(gates), len(generators), -1)
    directions = np.einsum("gke,gh->gkhe", own, np.eye(len(gates))).reshape(*own.shape[:2], -1)
    return directions - directions @ gauge.T @ gauge


@lru_cache(maxsize=64)
@one_blas_thread()
def allocate(
    request: Search, outlook: Outlook, ceiling: int, layer_time: float, exhaust: bool
) -> Allocation:
    """Choose circuits no deeper than ``ceiling``.

    Further circuits are ranked until more shots would do more, or with ``exhaust`` for as long as
    they are fewer than the needed ones. ``layer_time`` is a shot's share of the overhead of the
    jobs that one more layer fills.
    """
    preps, meas, germs = fiducials_and_germs(request)
    bases, rng = outlook.bases(germs, ceiling), np.random.default_rng([request.seed, 3])
    if not bases or not request.amplifiers()[0].size:
        everything = range(len(preps) * len(meas))
        return Allocation(request, {base: [*everything] for base in bases}, [], np.zeros(1))
    probes = _probes(request, outlook, bases, rng)
    complete_at = min(len(request.amplifiers()), _UNITARIES)
    reducer = Reducer(probes, preps, meas, bases, rng, sparing=True, complete_at=complete_at)
    needed = reducer.reduce("per_germ", 1.0)
    candidates = []
    for germ in germs:
        own = [base for base in bases if base.germ == germ and base.power * len(germ) > 1]
        candidates += own[-_POWERS:]
    if not candidates:
        return Allocation(request, needed, [], np.zeros(1))

    # Half of the weight is shared equally, and half goes to the gates that limit a device most.
    errors = np.array([dict(outlook.decay)[name] + 1e-12 for name in request.layout().free_gates])
    importance = (1 / len(errors) + errors / errors.sum()) / 2
    aims = [_Aims(known, 1 / len(probes), importance) for known in reducer.knowledge]
    times = outlook.seconds([GateSequence((), base.germ, base.power) for base in bases])
    times += layer_time * np.array([len(base.germ) * base.power for base in bases])
    seconds = dict(zip(bases, times, strict=True))
    level = Level(candidates, aims, rng, 1 / np.array([[seconds[base]] for base in candidates]))
    count = len(reducer.known)
    spent = count * outlook.shot_overhead
    spent += sum((seconds[base] - outlook.shot_overhead) * len(needed[base]) for base in bases)
    further: list[tuple[BaseCircuit, int]] = []
    marks, logs, scores = [], [], []
    rounds = _LARGE_ROUNDS if request.amplifiers()[0].large else _ROUNDS
    while True:
        level.refresh()
        marks.append(len(further))
        logs.append(sum(aim.log_variance for aim in aims))
        scores.append(logs[-1] + np.log(spent) + _WORTH * np.log(count + len(further)))
        if len(marks) > rounds or (not exhaust and scores[-1] > min(scores)):
            break
        for _ in range(count // rounds + 1):
            if choice := reducer.take_best(level):
                further.append((candidates[choice[0]], choice[1]))
                spent += seconds[candidates[choice[0]]]
    return Allocation(request, needed, further, np.interp(range(len(further) + 1), marks, logs))


def _probes(
    request: Search, outlook: Outlook, bases: Sequence[BaseCircuit], rng: np.random.Generator
) -> list[Probe]:
    """Return the gates as expected, then with small unitary errors, and last only worse."""
    preps, meas, _ = fiducials_and_germs(request)
    target, *others = request.amplifiers()[:_UNITARIES]
    worse, poor = (
        {name: WORSE * rate for name, rate in decay}
        for decay in (outlook.decay, outlook.poor_decay)
    )
    turned = zip(others or [target.perturbed(rng)], (poor, dict(outlook.decay)), strict=False)
    cases = [(target, dict(outlook.decay)), *turned, (target, worse)]
    visibility = min(outlook.visibility, _MOST_VISIBILITY)
    return [Probe(amplifier, preps, meas, bases, decay, visibility) for amplifier, decay in cases]
