"""Products of gate matrices, shared between circuits, with their adjoint."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from qiskit_gst.core.basis import Array

Letters = tuple[int, ...]


def summing_matrix(groups: Array, size: int) -> Any:
    """Return the matrix that adds row i of its operand into row ``groups[i]``."""
    count = len(groups)
    if count * size <= 20_000:
        matrix = np.zeros((size, count))
        matrix[groups, np.arange(count)] = 1
        return matrix
    starts = np.concatenate([[0], np.cumsum(np.bincount(groups, minlength=size))])
    return csr_array((np.ones(count), np.argsort(groups, kind="stable"), starts), (size, count))


class ProductTree:
    """Evaluates many ``word ** power`` at once, in a number of steps logarithmic in their length.

    Nodes below ``num_gates`` are the gates, the next is the identity, and each other node is the
    product of two earlier ones. Nodes of equal height are multiplied in one batch.

    Attributes:
        outputs: The node of each requested product.
    """

    def __init__(self, num_gates: int, requests: Iterable[tuple[Letters, int]]) -> None:
        self._heights = [0] * (num_gates + 1)
        self._factors: dict[int, tuple[int, int]] = {}
        self._known: dict[tuple[Letters, int], int] = {((), 1): num_gates}
        self._known.update({((gate,), 1): gate for gate in range(num_gates)})
        outputs = [self._node(word, power if word else 1) for word, power in requests]

        order = np.argsort(self._heights, kind="stable")
        place = np.argsort(order)
        self.outputs = place[outputs]
        self.size = len(order)
        by_height = defaultdict(list)
        for node in order[num_gates + 1 :].tolist():
            by_height[self._heights[node]].append(self._factors[node])
        self._levels, start = [], num_gates + 1
        for factors in by_height.values():
            sources = place[np.array(factors).T]
            parents, groups = np.unique(sources[::-1], return_inverse=True)
            nodes = slice(start, start := start + len(factors))
            adder = summing_matrix(groups.ravel(), len(parents))
            self._levels.append((nodes, sources, parents, adder))
        del self._known, self._factors

    def _node(self, word: Letters, power: int) -> int:
        node = self._known.get((word, power))
        if node is None:
            if power > 1:
                early, late = self._node(word, power // 2), self._node(word, power - power // 2)
            else:
                cut = 1 << ((len(word) - 1).bit_length() - 1)
                early, late = self._node(word[:cut], 1), self._node(word[cut:], 1)
            node = self._known[word, power] = len(self._heights)
            self._heights.append(1 + max(self._heights[early], self._heights[late]))
            self._factors[node] = (late, early)
        return node

    def evaluate(self, gates: Sequence[Array]) -> Array:
        """Return the matrix of every node, from stacks that list the gates in order."""
        width = gates[0].shape[-1]
        nodes = np.empty((self.size, width, width))
        leaves = np.concatenate([*gates, np.eye(width)[None]])
        nodes[: len(leaves)] = leaves
        for level, sources, _, _ in self._levels:
            factors = nodes.take(sources, axis=0)
            np.matmul(factors[0], factors[1], out=nodes[level])
        return nodes

    def push_forward(self, nodes: Array, free: int) -> Array:
        """Return each node's derivative by the first gates, of shape (nodes, d², d², elements)."""
        width = nodes.shape[-1]
        size = free * width**2
        slopes = np.empty((self.size, width, width, size))
        slopes[: self._levels[0][0].start if self._levels else None] = 0
        slopes[:free] = np.eye(size).reshape(free, width, width, size)
        transposed = np.ascontiguousarray(nodes.swapaxes(1, 2))[:, None]
        for level, (late, early), _, _ in self._levels:
            np.matmul(transposed[early], slopes[late], out=slopes[level])
            flat = slopes[level].reshape(len(late), width, width * size)
            flat += nodes[late] @ slopes[early].reshape(flat.shape)
        return slopes

    def pull_back(self, nodes: Array, adjoints: Array) -> None:
        """Add to each node's adjoint, in place, what flows back from the products that use it."""
        flat = adjoints.reshape(self.size, -1)
        transposed = np.ascontiguousarray(nodes.swapaxes(1, 2))
        for level, sources, parents, adder in reversed(self._levels):
            factors = transposed.take(sources, axis=0)
            flows = np.empty_like(factors)
            np.matmul(factors[0], adjoints[level], out=flows[0])
            np.matmul(adjoints[level], factors[1], out=flows[1])
            flat[parents] += adder @ flows.reshape(-1, flat.shape[1])
