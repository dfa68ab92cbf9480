"""Generalised least squares about a TP gate set, with a covariance for each circuit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.second_core import together
from qiskit_gst.core.triangular import inverse_root
from qiskit_gst.estimation.gauge_slice import orthonormal
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.forward.fisher import leading_jacobian
from qiskit_gst.forward.gram import gram_matrix
from qiskit_gst.models.space import ParameterSpace

# A circuit with more outcomes, from many mid-circuit measurements, is left out.
MOST_OUTCOMES = 8
# No outcome is taken to be rarer than this expected count, which keeps the tails near normal.
_RAREST = 0.5
# Bytes of derivatives that are held between passes, and how many are worked on at once.
_HELD, _BATCH = 200e6, 2_000_000
# What is left of the weight of a circuit that is left out. It keeps its prediction's variance.
_FAINT = 1e-4
_PROBES = 64


class Frequencies:
    """Observed frequencies. Each circuit's last outcome is implied, and has no column here.

    Attributes:
        space: The TP model.
        problem: The counts.
        rows: The place of each circuit in the problem that was given.
        observed: Shape (circuits, columns), with zeros as padding.
        kept: False where a column is padding.
        dof: The independent outcomes of each circuit.
    """

    def __init__(self, space: ParameterSpace, problem: Problem) -> None:
        self.rows = np.arange(len(problem.table))
        if problem.table.branches is not None:
            outcomes = problem.table.possible.sum(axis=1)
            self.rows = np.flatnonzero(outcomes <= max(MOST_OUTCOMES, outcomes.min()))
            problem = problem.select(self.rows)
            table = replace(problem.table, groups=int(np.bincount(problem.table.owners).max()))
            counts = problem.counts[:, : table.possible.shape[1]]
            problem = replace(problem, table=table, counts=counts)
        self.space, self.problem, self.layout = space, problem, problem.layout
        possible = problem.table.possible
        self._last = possible & (possible.cumsum(axis=1) == possible.sum(axis=1, keepdims=True))
        self.kept = (possible & ~self._last)[:, :-1]
        self.dof = self.kept.sum(axis=1)
        self.observed = self.cut(problem.counts / problem.shots[:, None])
        self.longest = int(max(problem.table.gate_counts.sum(axis=1).max(), 1))

    def cut(self, values: Array) -> Array:
        """Drop the implied outcome from values that are shaped like a table's probabilities."""
        return values[..., :-1] * self.kept

    def completed(self, probabilities: Array) -> Array:
        """Put the implied outcome back."""
        rest = 1 - probabilities.sum(axis=1, keepdims=True)
        return np.column_stack([probabilities, 0 * rest]) + self._last * rest

    def predict(self, elements: Array) -> Array:
        """Return the probabilities of a gate set, or of each of a stack of them."""
        table = self.problem.table
        if elements.ndim == 1:
            return self.cut(table.probabilities(elements))
        return self.cut(np.array([table.probabilities(row) for row in elements]))

    def shot_covariance(self, probabilities: Array, circuits: Array | slice = slice(None)) -> Array:
        """Return the covariance of one shot, of shape (circuits, columns, columns)."""
        kept, floor = self.kept[circuits], _RAREST / self.problem.shots[circuits, None]
        own = np.hypot(probabilities.clip(0, 1), floor) * kept
        rest = np.hypot((1 - probabilities.sum(axis=1, keepdims=True)).clip(0, 1), floor)
        own /= own.sum(axis=1, keepdims=True) + rest
        return np.eye(own.shape[1]) * (own + ~kept)[:, None] - outer(own)


class Slopes:
    """The derivatives of the probabilities by the TP parameters, in batches of circuits.

    Args:
        data: The circuits.
        elements: Where the gauge is taken.
        points: Gate sets, each with its weight in a mixture: one number, or one for each circuit.
    """

    def __init__(
        self, data: Frequencies, elements: Array, points: Sequence[tuple[Array, Array | float]]
    ) -> None:
        self._data, self._points, space = data, points, data.space
        parameters = space.parameters(elements)
        self.tangent, self.size = space.tangent(parameters), space.size
        self.gauge = orthonormal(space.gauge_directions(parameters, space.generators))[0]
        entries, self._held = data.observed.size * self.size, None
        if 4 * entries <= _HELD:
            kind = np.float64 if 8 * entries <= _HELD / 2 else np.float32
            self._held = [(rows, batch.astype(kind, copy=False)) for rows, batch in self._compute()]

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        return self._compute() if self._held is None else iter(self._held)

    def along(self, changes: Array) -> Array:
        """Return the change of the probabilities for each column of changes of the parameters."""
        return np.concatenate([np.tensordot(batch, changes, 1) for _, batch in self])

    def gram(self, batches: Iterable[tuple[slice, Array]], more: int) -> Array:
        """Return the Gram matrix of rows like these, which have some ``more`` columns."""
        space, table = self._data.space, self._data.problem.table
        gates = len(space.layout.free_gates)
        rest = slice(space.columns[gates].start, self.size + more)
        return gram_matrix(table, batches, [*space.columns[:gates], rest])

    def _compute(self) -> Iterator[tuple[slice, Array]]:
        data, whole = self._data, self._data.problem.table
        count = max(_BATCH // (data.observed.shape[1] * self.size), 1)
        for start in range(0, len(whole), count):
            rows = slice(start, start + count)
            table = whole if count >= len(whole) else whole.subset(rows)
            total = None
            for first in range(0, len(self._points), 2):
                tasks = [
                    partial(leading_jacobian, table, point, self._weights(weight, rows))
                    for point, weight in self._points[first : first + 2]
                ]
                for part in together(*tasks, worthwhile=count < len(whole)):
                    total = part if total is None else np.add(total, part, out=total)
            assert total is not None
            yield rows, self.tangent.pull_rows(total)

    def _weights(self, weight: Array | float, rows: slice) -> Array:
        kept = self._data.kept
        return np.broadcast_to(weight, len(kept))[rows, None] * kept[rows]


class Regression:
    """The linear model with the TP parameters and some more columns, as X = Q R⁻¹.

    Values "by circuit" have the shape (circuits, columns, ...), and are whitened.

    Args:
        slopes: The derivatives by the TP parameters.
        whitener: For each circuit a W, whose WᵀW is the inverse of its covariance.
        columns: The derivatives by the other parameters, before whitening.
        precisions: The precision of a prior on each of those.
        left_out: The circuits that get no weight.

    Attributes:
        root: R, whose R Rᵀ is the covariance of all the parameters, with the gauge held.
    """

    def __init__(
        self, slopes: Slopes, whitener: Array, columns: Array, precisions: Array, left_out: Array
    ) -> None:
        self.slopes, self.precisions, self._left_out = slopes, precisions, left_out
        self.whitener = whitener * np.where(left_out, _FAINT, 1)[:, None, None]
        self._columns, self.size = columns, slopes.size + len(precisions)
        gram = slopes.gram(self._batches(), len(precisions))
        own, gauge = slice(slopes.size), slopes.gauge
        springs = gauge * np.sqrt(1e-2 * gram.diagonal()[own].max())
        gram[own, own] += springs @ springs.T
        # Elements are of order one, so none need be far more uncertain than that.
        priors = np.concatenate([np.full(slopes.size, 0.01), precisions + 1e-300])
        gram.flat[:: self.size + 1] += 1e-13 * gram.diagonal() + priors
        self.root = inverse_root(gram)

    def _batches(self) -> Iterator[tuple[slice, Array]]:
        for rows, batch in self.slopes:
            more = self._columns[rows]
            whole = np.concatenate([batch, more], axis=2) if more.size else batch
            yield rows, times(self.whitener[rows], whole)

    def whiten(self, values: Array) -> Array:
        """Return changes of the probabilities in units of their noise."""
        return times(self.whitener, values)

    def pull(self, values: Array) -> Array:
        """Return Qᵀ v, for values v by circuit."""
        raw = times(self.whitener.swapaxes(1, 2), values)
        # In this order it is the few values that are copied, and not the derivatives.
        total = sum(np.tensordot(raw[own], batch, ([0, 1], [0, 1])).T for own, batch in self.slopes)
        others = np.tensordot(self._columns, raw, ([0, 1], [0, 1]))
        return self.root.T @ np.concatenate([total, others])

    def pull_by_circuit(self, values: Array) -> Array:
        """Return each circuit's part of Xᵀ v, as rows."""
        raw = times(self.whitener.swapaxes(1, 2), values)[:, None]
        parts = np.concatenate([(raw[rows] @ batch)[:, 0] for rows, batch in self.slopes])
        return np.column_stack([parts, (raw @ self._columns)[:, 0]])

    def push(self, coordinates: Array) -> Array:
        """Return Q u, by circuit."""
        own, others = np.split(self.root @ coordinates, [self.slopes.size])
        return self.whiten(self.slopes.along(own) + np.tensordot(self._columns, others, 1))

    @cached_property
    def hats(self) -> Array:
        """Each circuit's block of Q Qᵀ. With many parameters, fixed random ones stand in."""
        probes = np.eye(self.size)
        if self.size > 4 * _PROBES:
            probes = np.random.default_rng(0).choice([-1, 1], (self.size, _PROBES)) / _PROBES**0.5
        images = self.push(probes)
        return images @ images.swapaxes(1, 2)

    def studentized(self, residuals: Array) -> Array:
        """Give whitened residuals unit variance, in the circuits that are left out too."""
        values, vectors = np.linalg.eigh(self.hats)
        spreads = np.where(self._left_out[:, None], _FAINT**2 + values, np.maximum(1 - values, 0.1))
        return times(vectors, times(vectors.swapaxes(1, 2), residuals) / np.sqrt(spreads))

    def meat(self, residuals: Array) -> Array:
        """Return Qᵀ r rᵀ Q, summed circuit by circuit.

        This is the middle of the sandwich covariance. It is near 1 if the covariances are right.
        """
        used = self.studentized(residuals) * ~self._left_out[:, None]
        scores = self.pull_by_circuit(used) @ self.root
        return scores.T @ scores

    def widened(self, residuals: Array) -> Array:
        """Return ``root``, widened in each direction where the residuals say that it should be."""
        values, vectors = np.linalg.eigh(self.meat(residuals))
        return self.root @ vectors * np.sqrt(np.maximum(values, 1))


def times(matrices: Array, values: Array) -> Array:
    """Multiply each circuit's vector, or its columns, by its own matrix."""
    if values.ndim == 2:
        return np.einsum("cab,cb->ca", matrices, values)
    return matrices * values if matrices.shape[1] == 1 else matrices @ values


def outer(vectors: Array) -> Array:
    """Return v vᵀ over the last axis."""
    return vectors[..., :, None] * vectors[..., None, :]


def whitener_of(covariances: Array) -> Array:
    """Return lower triangular matrices W with WᵀW = the inverse of each covariance."""
    if covariances.shape[1] == 1:
        return covariances**-0.5
    return np.linalg.inv(np.linalg.cholesky(covariances))
