"""Linear GST: the gate set in closed form, from fiducial circuits around each gate."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.gate_set import resolve
from qiskit_gst.core.sequences import Word
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.exceptions import GSTError

_MOST_CANDIDATES = 120


class SpanError(GSTError):
    """The fiducials should span, and on this device they do not."""


@dataclass(frozen=True, eq=False)
class Inversion:
    """The fiducials' states and effects, in a gauge near the target's.

    Attributes:
        preps: The preparation fiducials.
        meas: The measurement fiducials.
        left: The pseudo-inverse of the paper's A, whose rows are the fiducial effects.
        right: The pseudo-inverse of the paper's B, whose columns are the fiducial states.
        singular_values: Those of the Gram matrix.
        noise: The size that shot noise alone gives to a singular value.
        elements: The estimate.
        extra_gates: Estimates of the fixed gates, where the data hold their circuits.
    """

    preps: list[Word]
    meas: list[Word]
    left: Array
    right: Array
    singular_values: Array
    noise: float
    elements: Array
    extra_gates: dict[str, Array]


class _Circuits:
    """Looks up the short circuits of a problem by their gates."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.target = problem, problem.layout.target
        self.defaults = next(iter(self.target.preparations)), next(iter(self.target.measurements))
        self.rows = {
            self.bare(s.prep_fiducial + s.germ * s.power + s.meas_fiducial): row
            for row, s in enumerate(
                problem.sequences[: np.searchsorted(problem.depths, 16, "right")]
            )
        }

    def bare(self, word: Word) -> Word:
        """Drop the names of the default preparation and measurement."""
        if word and (word[0] == self.defaults[0] or word[-1] == self.defaults[1]):
            return tuple(name for name in word if name not in self.defaults)
        return word

    def table(self, preps: Sequence[Word], middle: Word, meas: Sequence[Word]) -> Array:
        """Return the row of each circuit, by measurement and preparation, or -1 if it is absent."""
        starts = [prep + middle for prep in preps]
        found = [self.rows.get(start + end, -1) for end in meas for start in starts]
        return np.array(found, dtype=int).reshape(len(meas), len(preps))

    def present(self, preps: list[Word], meas: list[Word]) -> Array:
        """Return, by measurement and preparation, whether a pair has all its circuits."""
        middles = [(), *((gate,) for gate in self.problem.layout.free_gates)]
        return np.all([self.table(preps, middle, meas) >= 0 for middle in middles], axis=0)

    def complete(self, preps: list[Word], meas: list[Word]) -> tuple[list[Word], list[Word]]:
        """Choose fiducials whose pairs are all present, and which span as much as they can."""
        present = self.present(preps, meas)
        if present.all():
            return preps, meas
        states, effects = _ideal_frames(self.problem, preps, meas)
        kept, seen = present.sum(axis=0) > 0, np.zeros((0, self.problem.layout.width))
        while options := [
            (_rank(states[:, kept & row]), int(np.sum(kept & row)), -k)
            for k, row in enumerate(present)
            if (kept & row).any() and _rank(np.vstack([seen, effects[k]])) > _rank(seen)
        ]:
            best = -max(options)[2]
            kept, seen = kept & present[best], np.vstack([seen, effects[best]])
        whole = [row[kept].all() for row in present]
        return list(compress(preps, kept)), list(compress(meas, whole))

    def candidates(self) -> Iterator[tuple[list[Word], list[Word]]]:
        """Yield the fiducials that the circuits mark, and then every short circuit."""

        def shortest(words: Iterable[Word], excluded: Iterable[str]) -> list[Word]:
            fitting = map(
                self.bare, filter({*excluded, *self.target.instruments}.isdisjoint, {*words, ()})
            )
            return sorted(set(fitting), key=lambda word: (len(word), word))[:_MOST_CANDIDATES]

        starts, ends = self.target.preparations, self.target.measurements
        marked = [self.problem.sequences[row] for row in self.rows.values()]
        preps, meas = (s.prep_fiducial for s in marked), (s.meas_fiducial for s in marked)
        yield shortest(preps, ends), shortest(meas, starts)
        yield shortest(self.rows, ends), shortest(self.rows, starts)


def frequency_matrix(problem: Problem, rows: Array, branch: int = 0) -> Array:
    """Return the paper's P for a table of circuits: effects in rows, states in columns.

    If the circuits play an instrument, ``branch`` picks its result.
    """
    outcomes = problem.table.selectors.shape[1]
    columns = slice(branch * outcomes, (branch + 1) * outcomes)
    frequencies = problem.counts[rows, columns] / problem.shots[rows, None]
    return frequencies.swapaxes(1, 2)[problem.table.possible[rows[:, 0], columns]]


def invert(
    problem: Problem, preps: Sequence[Word] | None = None, meas: Sequence[Word] | None = None
) -> Inversion:
    """Run overcomplete linear GST, with the fiducials that are given or that the data hold."""
    circuits = _Circuits(problem)
    if preps is not None and meas is not None:
        given = [circuits.bare(w) for w in preps], [circuits.bare(w) for w in meas]
        if not all(map(set(circuits.target.instruments).isdisjoint, [*preps, *meas])):
            raise GSTError("A fiducial of linear GST may not hold a mid-circuit measurement.")
        if not (all(given) and circuits.present(*given).all()):
            raise GSTError(
                "The data lack circuits of linear GST: it needs every pair of the fiducials, with "
                "nothing between them and with each gate between them."
            )
        return _invert(circuits, *given)
    errors = []
    for option in circuits.candidates():
        try:
            return _invert(circuits, *circuits.complete(*option))
        except SpanError:
            raise
        except GSTError as error:
            errors.append(error)
    raise errors[0]


def linear_circuits(problem: Problem) -> Array:
    """Return the rows of the circuits that linear GST uses."""
    circuits, inversion = _Circuits(problem), invert(problem)
    middles = [(), *((gate,) for gate in problem.layout.target.gates)]
    rows = np.unique(
        [circuits.table(inversion.preps, middle, inversion.meas) for middle in middles]
    )
    return rows[rows >= 0]


def _invert(circuits: _Circuits, preps: list[Word], meas: list[Word]) -> Inversion:
    problem, layout = circuits.problem, circuits.problem.layout
    width = layout.width
    if not preps or not meas:
        raise GSTError(
            "The data lack the circuits of linear GST: pairs of fiducials, with nothing between "
            "them and with each gate between them."
        )
    ideal_states, by_fiducial = _ideal_frames(problem, preps, meas)
    ideal_effects = np.concatenate(by_fiducial)
    for side, frame in (("preparation", ideal_states), ("measurement", ideal_effects)):
        if (rank := _rank(frame)) < width:
            raise GSTError(
                f"The fiducials do not span: the {side} fiducials that have all their circuits of "
                f"linear GST reach {rank} of the {width} dimensions of the state space."
            )
    rows = circuits.table(preps, (), meas)
    gram = frequency_matrix(problem, rows)
    _, singular_values, right = np.linalg.svd(gram, full_matrices=False)
    variance = np.mean(gram * (1 - gram)) * np.mean(1 / problem.shots[rows])
    if problem.holds_probabilities:
        variance = 0.0
    noise = float(np.sqrt(variance) * np.sqrt(gram.shape).sum())
    projector = right[:width]
    frame = ideal_states @ projector.T
    expected = np.linalg.svd(ideal_effects @ ideal_states, compute_uv=False)[width - 1]
    lost = singular_values[width - 1] < min(2 * noise + 1e-9, expected / 4)
    if lost or np.linalg.cond(frame) > 1e6:
        raise SpanError(
            f"The fiducials do not span the state space on this device: the Gram matrix has the "
            f"singular values {singular_values[:width].round(4).tolist()}, and shot noise alone "
            f"gives about {noise:.2g}. A gate may be far from its target."
        )
    right_inverse = projector.T @ np.linalg.inv(frame)
    left_inverse = np.linalg.pinv(gram @ right_inverse)

    gates = {}
    for name, slots in layout.gate_slots.items():
        around = circuits.table(preps, (name,), meas)
        if (around >= 0).all():
            observed = [frequency_matrix(problem, around, k) for k in range(len(slots))]
            gates[name] = left_inverse @ np.array(observed) @ right_inverse
    states, effects = [], []
    for name in layout.target.preparations:
        column = circuits.table([circuits.bare((name,))], (), meas)
        states.append(left_inverse @ _native(problem, column, name))
    for name in layout.target.measurements:
        row = circuits.table(preps, (), [circuits.bare((name,))])
        effects.append(_native(problem, row, name) @ right_inverse)
    parts = [gates.pop(name) for name in layout.free_gates] + states + effects
    elements = np.concatenate([part.ravel() for part in parts])
    extra = {name: maps.sum(axis=0) for name, maps in gates.items()}
    return Inversion(
        preps, meas, left_inverse, right_inverse, singular_values, noise, elements, extra
    )


def _native(problem: Problem, rows: Array, name: str) -> Array:
    if (rows < 0).any():
        raise GSTError(
            f"The data lack the circuits of linear GST for {name!r}: its fiducials alone."
        )
    return frequency_matrix(problem, rows)


def _rank(frame: Array) -> int:
    return int(np.linalg.matrix_rank(frame, tol=1e-6)) if frame.size else 0


def _ideal_frames(
    problem: Problem, preps: list[Word], meas: list[Word]
) -> tuple[Array, list[Array]]:
    """Return the target's B, and its A fiducial by fiducial."""
    target = problem.layout.target

    def play(word: Word) -> tuple[Array, Array]:
        state, before, germ, power, after, measurement = resolve(target, word)
        product = np.eye(problem.layout.width)
        for name in before + germ * power + after:
            product = target.gates[name] @ product
        effects = np.array(list(target.measurements[measurement].values()))
        return product @ target.preparations[state], effects @ product

    return np.array([play(w)[0] for w in preps]).T, [play(w)[1] for w in meas]
