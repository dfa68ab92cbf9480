"""Fiducial selection: short circuits that make the states and the effects span."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count

import numpy as np

from qiskit_gst.core.basis import Array, basis_labels, nearest_unitary
from qiskit_gst.core.checks import listing
from qiskit_gst.core.sequences import Word, as_word
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.layout import Layout

# What playing a gate costs, and the share of a fiducial's signal that each unit of cost takes.
_FIXED_COST, _LOCAL_COST, _ENTANGLING_COST = 0.3, 1.0, 5.0
_LOSS = 0.02
_SPARE = 2
_SPAN_TOLERANCE = 1e-4
_WELL_REACHED = 0.25
_LONGEST_RUN = 200


@dataclass(frozen=True, eq=False)
class Side:
    """The preparing or the measuring end of a circuit.

    Both are treated alike: a fiducial turns native row vectors v (one state, or the effects of
    one measurement) into v M₁ M₂ ..., with the gates counted from that end inwards.
    """

    layout: Layout
    preparing: bool

    @property
    def natives(self) -> dict[str, Array]:
        """The rows of each preparation or measurement, padded with zeros to equal number."""
        target = self.layout.target
        if self.preparing:
            return {name: state[None] for name, state in target.preparations.items()}
        most = max(map(len, target.measurements.values()))
        return {
            name: np.array([*effects.values(), *np.zeros((most - len(effects), self.layout.width))])
            for name, effects in target.measurements.items()
        }

    def matrix(self, inwards: Iterable[str]) -> Array:
        """Return the matrix that multiplies the rows, for gates counted from this end."""
        product = np.eye(self.layout.width)
        for name in inwards:
            gate = self.layout.target.gates[name]
            product = product @ (gate.T if self.preparing else gate)
        return product

    def turned(self, word: Word) -> Word:
        """Convert between time order and the order from this end inwards."""
        return word if self.preparing else word[::-1]

    def vectors(self, fiducials: Sequence[Word]) -> Array:
        """Return the effective states or effects, of shape (fiducials, rows, d²)."""
        natives, rows = self.natives, []
        for word in map(self.turned, fiducials):
            named = bool(word) and word[0] in natives
            rows.append(
                natives[word[0] if named else next(iter(natives))] @ self.matrix(word[named:])
            )
        return np.array(rows)

    def bare_fiducials(self) -> list[Word]:
        """Return the fiducials that play no gate. The default preparation or measurement is ()."""
        return [(), *((name,) for name in list(self.natives)[1:])]

    def unreached(self, fiducials: Sequence[Word], least: float = _SPAN_TOLERANCE / 10) -> Array:
        """Return orthonormal rows that span what these fiducials reach by less than ``least``."""
        rows = self.vectors(fiducials).reshape(-1, self.layout.width)
        squares, directions = np.linalg.eigh(rows.T @ rows)
        return directions.T[squares < least**2]

    def accept(self, fiducials: Iterable[Iterable[str]], option: str) -> tuple[Word, ...]:
        """Check the names in a user's fiducials, and drop repeats."""
        default, words = next(iter(self.natives)), []
        for word in map(self.turned, word_list(fiducials, option)):
            gates = word[1:] if word and word[0] in self.natives else word
            known_gates(gates, self.layout, option)
            words.append(self.turned(gates if word[:1] == (default,) else word))
        return tuple(dict.fromkeys(words))


def word_list(words: Iterable[Iterable[str]], option: str) -> list[Word]:
    """Return a user's fiducials or germs as tuples."""
    listed = isinstance(words, Iterable) and not isinstance(words, str)
    result = [as_word(word) for word in words] if listed else []
    if not result:
        raise GSTError(f"{option} must be a non-empty list of sequences, not {words!r:.80}.")
    return result


def known_gates(word: Word, layout: Layout, option: str) -> None:
    """Refuse a word that plays a gate which the target lacks."""
    if unknown := sorted(set(word) - layout.target.gates.keys()):
        raise GSTError(
            f"Unknown gate {listing(unknown)} in {option}. "
            f"The gate set has {listing(layout.target.gates)}."
        )


def direction_names(directions: Array, dimension: int) -> tuple[str, ...]:
    """Name each of a set of independent operators by its main basis elements, such as "X - Y"."""
    labels, rows, names = basis_labels(dimension), directions.copy(), []
    for k in range(len(rows)):
        pivot = int(np.argmax(np.round(np.abs(rows[k:]).max(axis=0), 6) > 0.01))
        best = k + int(np.argmax(np.abs(rows[k:, pivot])))
        rows[[k, best]] = rows[[best, k]]
        row = rows[k] / rows[k, pivot]
        rows -= np.outer(rows[:, pivot], row)
        rows[k] = row
    for row in rows:
        terms = [
            ("- " if value < 0 else "+ ") + f"{abs(value):.2g} {label}".removeprefix("1 ")
            for value, label in zip(row, labels, strict=True)
            if abs(value) > 0.01
        ]
        names.append(" ".join(terms).removeprefix("+ "))
    return tuple(names)


def require_reach(side: Side) -> None:
    """Refuse a gate set for which no fiducials can be informationally complete."""
    missing = side.unreached(_spanning_words(side, _moves(side.layout)))
    if len(missing):
        names = direction_names(missing, side.layout.dimension)
        raise GSTError(
            "These gates cannot be informationally complete: the "
            f"{'states that they prepare' if side.preparing else 'effects that they measure'} "
            f"span {side.layout.width - len(missing)} of {side.layout.width} directions. "
            f"Out of reach: {listing(names, 16)}. Add a gate that rotates into those directions."
        )


def select_fiducials(side: Side) -> tuple[Word, ...]:
    """Choose few, cheap fiducials that span evenly.

    Entangling gates, and then long runs of a gate, are used only if what is cheaper spans badly.
    """
    moves = _moves(side.layout)
    single: dict[Word, float] = {word: cost for word, cost in moves.items() if len(word) == 1}
    local = {word: cost for word, cost in single.items() if cost < _ENTANGLING_COST}
    for cheaper in (local, single):
        if len(cheaper) < len(moves) and not len(side.unreached(_spanning_words(side, cheaper))):
            fiducials = _select_from(side, cheaper)
            if not len(side.unreached(fiducials, _WELL_REACHED)):
                return fiducials
    return _select_from(side, moves)


def _select_from(side: Side, moves: dict[Word, float]) -> tuple[Word, ...]:
    costs = _cheapest_words(side, moves)
    worst = max(costs.values())
    costs |= {word: worst for word in _spanning_words(side, moves) if word not in costs}
    words = list(costs)
    signal = np.exp(-_LOSS * np.array(list(costs.values())))
    vectors = side.vectors(words) * signal[:, None, None]
    chosen = _best_subset(vectors, required=len(side.natives))
    return tuple(words[k] for k in sorted(chosen))


def _moves(layout: Layout) -> dict[Word, float]:
    """Return the steps from which fiducials are built, with their costs."""
    moves: dict[Word, float] = {}
    for name, gate in layout.target.gates.items():
        cost = _ENTANGLING_COST if _entangles(gate) else _LOCAL_COST
        moves[name,] = cost = _FIXED_COST if name in layout.fixed_gates else cost
        if repeats := quarter_turn(gate):
            moves[(name,) * repeats] = 1.5 * cost
    return moves


def quarter_turn(gate: Array) -> int | None:
    """Return the repeats that add up to a quarter turn, if a gate or its square is a small one.

    A search gate by gate would never get far with such a gate.
    """
    values = np.linalg.eigvals(gate)
    for step, small in ((1, np.pi / 5), (2, np.pi / 10)):
        angle = np.abs(np.angle(values**step)).max()
        if step * np.pi / 2 / _LONGEST_RUN < angle < small:
            return step * round(np.pi / 2 / angle)
    return None


def _entangles(gate: Array) -> bool:
    if len(gate) != 16:
        return False
    realigned = nearest_unitary(gate).reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4)
    return bool(np.linalg.svd(realigned, compute_uv=False)[1] > 0.1)


def _spanning_words(side: Side, moves: Iterable[Word]) -> list[Word]:
    """Return words that span all that any words can, by closing the span under the moves."""
    words = side.bare_fiducials()
    missing = side.unreached(words)
    for word in words:
        for move in moves:
            longer = side.turned(side.turned(word) + move)
            if np.linalg.norm(side.vectors([longer])[0] @ missing.T) > _SPAN_TOLERANCE:
                words.append(longer)
                missing = side.unreached(words)
            if not len(missing):
                return words
    return words


def _cheapest_words(side: Side, moves: dict[Word, float]) -> dict[Word, float]:
    """Return the cheapest word for many distinct states or measurements, bare ones first."""
    steps = [(move, cost, side.matrix(move)) for move, cost in moves.items()]
    found: dict[Word, float] = {}
    order, seen = count(), set()
    starts = zip(side.bare_fiducials(), side.natives.values(), strict=True)
    queue = [(0.0, next(order), word, rows) for word, rows in starts]
    while queue and len(found) < 25 * side.layout.width:
        cost, _, word, rows = heappop(queue)
        # Neither the order of the outcomes nor a small error makes a fiducial a new one.
        key = frozenset(row.tobytes() for row in np.rint(rows * 7.3).astype(int))
        if key in seen and cost:
            continue
        seen.add(key)
        found[side.turned(word)] = cost
        for move, price, matrix in steps:
            heappush(queue, (cost + price, next(order), word + move, rows @ matrix))
    return found


def _best_subset(vectors: Array, required: int) -> list[int]:
    """Minimise N Tr[(Σ vᵀv)⁻¹], the variance for a fixed total of shots, over small subsets."""
    width = vectors.shape[-1]
    frames = vectors.swapaxes(1, 2) @ vectors
    ridge = _SPAN_TOLERANCE**2 * 1e-2

    def best_addition(chosen: list[int], ridge: float) -> tuple[int, float]:
        inverse = np.linalg.inv(frames[chosen].sum(axis=0) + ridge * np.eye(width))
        images = vectors @ inverse
        overlaps = images @ vectors.swapaxes(1, 2) + np.eye(vectors.shape[1])
        gains = np.einsum("kii->k", np.linalg.solve(overlaps, images @ images.swapaxes(1, 2)))
        gains[chosen] = -np.inf
        best = int(np.argmax(gains >= gains.max() * (1 - 1e-9)))
        return best, float(gains[best])

    def score(chosen: list[int]) -> float:
        values = np.maximum(np.linalg.eigvalsh(frames[chosen].sum(axis=0)), ridge)
        return len(chosen) * float(np.sum(1 / values))

    def polished(chosen: list[int]) -> list[int]:
        for place in [*range(required, len(chosen))] * 3:
            rest = chosen[:place] + chosen[place + 1 :]
            trial = [*rest[:place], best_addition(rest, 1e-4)[0], *rest[place:]]
            if score(trial) < score(chosen) * (1 - 1e-9):
                chosen = trial
        return chosen

    chosen = list(range(required))
    while (lowest := np.linalg.eigvalsh(frames[chosen].sum(axis=0))[0]) < ridge:
        if len(chosen) == len(vectors):
            return chosen
        chosen.append(best_addition(chosen, max(lowest, 1e-4))[0])
    best = chosen = polished(chosen)
    spare = _SPARE
    while spare and len(chosen) < len(vectors):
        chosen = polished([*chosen, best_addition(chosen, 1e-4)[0]])
        ratio = score(chosen) / score(best)
        # Every fiducial adds circuits to linear inversion, so few are kept for a modest gain.
        spare -= ratio > 0.6
        best = chosen if ratio < 0.95 else best
    return best
