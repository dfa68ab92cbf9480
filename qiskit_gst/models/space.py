"""The paper's parameter space: a model bound to a target, with its constraints and its gauge."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.forward.gauge_group import combinations_without, gauge_generators
from qiskit_gst.forward.layout import Layout
from qiskit_gst.models.blocks import Block, LinearBlock
from qiskit_gst.models.cones import Cone, merged

Index = Array | slice


class Tangent:
    """The block-diagonal derivative T = d(elements)/d(parameters). It acts on first axes."""

    def __init__(
        self, shape: tuple[int, int], parts: list[tuple[Index, slice, Array | None]]
    ) -> None:
        self._shape, self._parts = shape, parts

    def pull(self, array: Array) -> Array:
        """Return Tᵀ A."""
        result = np.empty((self._shape[1], *array.shape[1:]), array.dtype)
        for rows, columns, matrix in self._parts:
            result[columns] = array[rows] if matrix is None else matrix.T @ array[rows]
        return result

    def pull_rows(self, array: Array) -> Array:
        """Return A T, over the last axis."""
        flat = array.reshape(-1, self._shape[0])
        result = np.empty((len(flat), self._shape[1]), array.dtype)
        for rows, columns, matrix in self._parts:
            result[:, columns] = flat[:, rows] if matrix is None else flat[:, rows] @ matrix
        return result.reshape(*array.shape[:-1], self._shape[1])

    def with_metric(self, symmetric: Array, weight: float) -> Array:
        """Return A + weight Tᵀ T."""
        result = symmetric.copy()
        for _, columns, matrix in self._parts:
            block = result[columns, columns]
            if matrix is None:
                block.flat[:: len(block) + 1] += weight
            else:
                block += weight * matrix.T @ matrix
        return result

    def push(self, array: Array) -> Array:
        """Return T A."""
        result = np.zeros((self._shape[0], *array.shape[1:]))
        for rows, columns, matrix in self._parts:
            result[rows] = array[columns] if matrix is None else matrix @ array[columns]
        return result

    def solve(self, array: Array) -> Array:
        """Return the X that brings T X nearest to A."""
        result = self.pull(array)
        for _, columns, matrix in self._parts:
            if matrix is not None and matrix.size:
                gram = matrix.T @ matrix
                gram.flat[:: len(gram) + 1] += 1e-15 * gram.trace() / len(gram) + 1e-300
                result[columns] = np.linalg.solve(gram, result[columns])
        return result

    def sandwich(self, symmetric: Array) -> Array:
        """Return Tᵀ A T."""
        result = np.empty((self._shape[1],) * 2, symmetric.dtype)
        for rows, columns, matrix in self._parts:
            # One band at a time stays in the cache.
            band = symmetric[rows] if matrix is None else matrix.T @ symmetric[rows]
            for others, places, right in self._parts:
                result[columns, places] = (
                    band[:, others] if right is None else band[:, others] @ right
                )
        return result


class ParameterSpace:
    """The map W from a model's parameters to a layout's elements, made of independent blocks.

    Attributes:
        size: The number of parameters.
        columns: The parameters of each block.
        trace_preserving: Whether every circuit's probabilities add up to one.
        is_custom: Whether the parameters are a user's, which may be redundant and have any units.
    """

    def __init__(self, layout: Layout, blocks: Sequence[Block]) -> None:
        self.layout, self.blocks = layout, blocks
        ends = list(accumulate((block.size for block in blocks), initial=0))
        self.columns = [slice(*pair) for pair in pairwise(ends)]
        self._rows = [_as_slice(block.rows) for block in blocks]
        self.size = ends[-1]
        self.trace_preserving = all(block.trace_preserving for block in blocks)
        self.is_custom = any(block.custom for block in blocks)
        self._latest: tuple[Array, Tangent] | None = None

    def elements(self, parameters: Array) -> Array:
        """Return W(θ). Operations that no block covers are ideal."""
        elements = self.layout.ideal.copy()
        for block, rows, columns in zip(self.blocks, self._rows, self.columns, strict=True):
            elements[rows] = block.elements(parameters[columns])
        return elements

    def parameters(self, elements: Array) -> Array:
        """Return the θ whose W(θ) is nearest to ``elements``, ignoring the constraints."""
        return np.concatenate([block.parameters(elements[block.rows]) for block in self.blocks])

    def interior(self, elements: Array, floor: float) -> Array:
        """Return a θ near ``elements`` and strictly inside the constraints."""
        return np.concatenate(
            [block.interior(elements[block.rows], floor) for block in self.blocks]
        )

    def tangent(self, parameters: Array) -> Tangent:
        """Return dW/dθ."""
        # A solver asks several times at each point. One read keeps this safe among threads.
        latest = self._latest
        if latest is not None and np.array_equal(latest[0], parameters):
            return latest[1]
        parts: list[tuple[Index, slice, Array | None]] = []
        for block, rows, columns in zip(self.blocks, self._rows, self.columns, strict=True):
            derivative = block.derivative(parameters[columns])
            if isinstance(derivative, slice):
                first = int(block.rows[0])
                parts.append(
                    (slice(first + derivative.start, first + derivative.stop), columns, None)
                )
            else:
                parts.append((rows, columns, derivative))
        tangent = Tangent((self.layout.size, self.size), parts)
        self._latest = parameters.copy(), tangent
        return tangent

    @cached_property
    def cones(self) -> list[Cone]:
        """The positivity constraints."""
        places = np.arange(self.size)
        pairs = zip(self.blocks, self.columns, strict=True)
        return merged(cone for block, columns in pairs for cone in block.cones(places[columns]))

    @cached_property
    def partly_constrained(self) -> bool:
        """Whether some operations must stay positive while others may be anything."""
        return bool(self.cones) and any(
            isinstance(block, LinearBlock) and not block.positive for block in self.blocks
        )

    @cached_property
    def generators(self) -> Array:
        """An orthonormal basis of the K for which the gauge change exp(K) stays in the model."""
        if self._closed:
            return gauge_generators(self.layout, self.trace_preserving)
        # What holds at several unrelated points holds throughout.
        rng, ideal = np.random.default_rng(0), self.layout.ideal
        points = [[block.sample(ideal[block.rows], rng) for block in self.blocks] for _ in range(3)]
        return self._staying_inside([np.concatenate(point) for point in points])

    @cached_property
    def frame_generators(self) -> Array:
        """The other K, that stay in the model to first order in the errors.

        Rotating the frame of an H+S gate set is one: it changes the rates, yet leaves the model
        only by the angle times the stochastic error. Data barely constrain such a direction.
        """
        if self._closed:
            return self.generators[:0]
        near = self._staying_inside([self.parameters(self.layout.ideal)])
        return combinations_without(near, np.tensordot(near, self.generators, ([1, 2], [1, 2])))

    def gauge_directions(self, parameters: Array, generators: Array) -> Array:
        """Return dθ/dt under exp(tK), with a column for each generator."""
        directions = self.layout.gauge_directions(self.elements(parameters), generators)
        return self.tangent(parameters).solve(directions.T)

    def transform(self, parameters: Array, matrix: Array) -> Array:
        """Return the parameters after a gauge transformation that stays in the model."""
        return self.parameters(self.layout.transform(self.elements(parameters), matrix))

    @cached_property
    def _closed(self) -> bool:
        covered = sum(len(block.rows) for block in self.blocks) == self.layout.size
        alike = len({block.trace_preserving for block in self.blocks}) == 1
        return covered and alike and all(block.closed for block in self.blocks)

    def _staying_inside(self, points: list[Array]) -> Array:
        candidates = gauge_generators(self.layout, self.trace_preserving)
        leaks = []
        for parameters in points:
            directions = self.layout.gauge_directions(self.elements(parameters), candidates).T
            tangent = self.tangent(parameters)
            leaks.append(directions - tangent.push(tangent.solve(directions)))
        return combinations_without(candidates, np.concatenate(leaks).T)


def _as_slice(rows: Array) -> Index:
    contiguous = len(rows) > 0 and bool((np.diff(rows) == 1).all())
    return slice(int(rows[0]), int(rows[-1]) + 1) if contiguous else rows
