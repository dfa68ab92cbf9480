"""Figures of a measurement or reset that are chances of short circuits, and so free of gauge."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from functools import partial
from heapq import heappop, heappush

import numpy as np

from qiskit_gst.assessment.error_bars import ErrorBars
from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.instruments import MAX_BRANCHES
from qiskit_gst.core.sequences import Word
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.layout import Layout

_MOST_STATES = 3000

# A figure, a circuit or None if the gates cannot make its input, and which outcomes count. An
# outcome comes as its results, the final one first. A figure is the mean of its probes.
_Probe = tuple[str, Word | None, Callable[[list[str]], bool]]


def probe_figures(
    layout: Layout, elements: Array, error_bars: ErrorBars, name: str
) -> dict[str, tuple[float, float]]:
    """Return each figure with its error bar. One whose input the gates cannot make is NaN."""
    probes = [*_result_probes(layout, name), *_reset_probes(layout, name)]
    figures = {figure: (np.nan, np.nan) for figure, _, _ in probes}
    lacking = {figure for figure, word, _ in probes if word is None}
    known = defaultdict(list)
    for figure, word, counted in probes:
        if word is not None and figure not in lacking:
            known[figure].append((word, counted))
    if not known:
        return figures
    words = list(dict.fromkeys(word for own in known.values() for word, _ in own))
    table = CircuitTable.compile(layout, words)
    labels, numbers = table.outcome_labels
    weights = np.zeros((len(known), *numbers.shape))
    for weight, own in zip(weights, known.values(), strict=True):
        for word, counted in own:
            row = words.index(word)
            hits = [
                k >= 0 and counted(labels[k].rsplit(" ", word.count(name))) for k in numbers[row]
            ]
            weight[row] += np.array(hits) / len(own)

    def values(point: Array) -> Array:
        return np.tensordot(weights, table.probabilities(point), 2)

    gradient = table.linearize(elements)[1]
    deviations = error_bars.deviations(values, jacobian=np.array(list(map(gradient, weights))))
    pairs = zip(values(elements).tolist(), np.linalg.norm(deviations, axis=0).tolist(), strict=True)
    return figures | dict(zip(known, pairs, strict=True))


def preparing_word(layout: Layout, effect: Array) -> Word | None:
    """Return unitary gates that make an effect certain from the default state, or None.

    They are as few as can be, where fixed gates only break ties.
    """
    gates = layout.target.gates
    seen: set[bytes] = set()
    start = next(iter(layout.target.preparations.values()))
    waiting: list[tuple[int, int, Word, Array]] = [(0, 0, (), start)]
    while waiting and len(seen) < _MOST_STATES:
        cost, length, word, state = heappop(waiting)
        if effect @ state > 1 - 1e-6:
            return word
        if (key := (state.round(6) + 0.0).tobytes()) not in seen:
            seen.add(key)
            for name in layout.unitary_gates:
                free = name not in layout.fixed_gates
                heappush(waiting, (cost + free, length + 1, (*word, name), gates[name] @ state))
    return None


def _result_probes(layout: Layout, name: str) -> Iterator[_Probe]:
    """Prepare each result in turn, and measure once or twice."""
    maps = layout.target.instruments.get(name, {})
    possible = sorted(result for result, branch in maps.items() if branch[0, 0] > 1e-9)
    if len(possible) < 2:
        return
    twice = len(maps) ** 2 <= MAX_BRANCHES
    for zero, one, reads_one in _binary_questions(possible, maps):
        for figure, result, wanted in (("p1_given_0", zero, False), ("p0_given_1", one, True)):
            word = preparing_word(layout, np.sqrt(layout.dimension) * maps[result][0])
            once = None if word is None else (*word, name)
            yield figure, once, partial(_reads, 1, reads_one, not wanted)
            again = (*once, name) if once and twice else None
            yield "repeat_error", again, partial(_disagree, reads_one)


def _reads(place: int, ones: set[str], bit: bool, results: list[str]) -> bool:
    return (results[place] in ones) == bit


def _disagree(ones: set[str], results: list[str]) -> bool:
    return (results[1] in ones) != (results[2] in ones)


def _binary_questions(
    possible: list[str], results: Collection[str]
) -> Iterator[tuple[str, str, set[str]]]:
    """Yield for each bit of the result an input 0, an input 1, and the results that read as 1."""
    zero = possible[0]
    if set(zero) == {"0"} and all(len(r) == len(zero) and set(r) <= {"0", "1"} for r in results):
        for bit in range(len(zero)):
            ones = {result for result in results if result[bit] == "1"}
            if inputs := ones.intersection(possible):
                yield zero, min(inputs), ones
    else:
        yield zero, possible[1], set(results) - {zero}


def _reset_probes(layout: Layout, name: str) -> Iterator[_Probe]:
    """Prepare 0 and 1 on each qubit that the gate resets, and read it at the end."""
    target, qubits = layout.target, layout.target.num_qubits or 0
    effects = next(iter(target.measurements.values()))
    if not all(len(outcome) == qubits for outcome in effects):
        return
    for place in range(qubits):
        ones = {outcome for outcome in effects if outcome[place] == "1"}
        one = sum((effects[outcome] for outcome in ones), np.zeros(layout.width))
        if one.any() and np.abs(one @ target.gates[name]).max() < 1e-6:
            zero = basis.to_vector(np.eye(layout.dimension)) - one
            for figure, effect in (("p1_after_0", zero), ("p1_after_1", one)):
                word = preparing_word(layout, effect)
                circuit = None if word is None else (*word, name)
                yield figure, circuit, partial(_reads, 0, ones, True)
