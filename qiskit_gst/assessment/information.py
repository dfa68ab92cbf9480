"""What the counts say about a model's parameters, near an estimate."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, eigh
from scipy.linalg.lapack import dpotrf, dtrtri

from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.gauge import intertwiner
from qiskit_gst.estimation.optimization import frame_directions, orthonormal
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.forward.fisher import fisher_matrix, fisher_weights
from qiskit_gst.models.space import ParameterSpace


@dataclass(frozen=True, eq=False)
class Information:
    """The curvature of the log-likelihood at one point.

    Attributes:
        space: The model.
        parameters: The point.
        fisher: Fisher's matrix in the model's parameters.
        root: R with R Rᵀ = (Fisher's matrix + constraints + a weak prior)⁻¹.
    """

    space: ParameterSpace
    parameters: Array
    fisher: Array
    root: Array

    @property
    def effective_parameters(self) -> float:
        """How many parameters the data decide, and neither the gauge nor a constraint."""
        return float(np.vdot(self.fisher @ self.root, self.root))

    def element_root(self) -> Array:
        """Return ``root`` over the elements."""
        return self.space.tangent(self.parameters).push(self.root)


def information_at(
    space: ParameterSpace, problem: Problem, parameters: Array, stiffness: Array | float = 0.0
) -> Information:
    """Return the information in a problem's circuits, with ``stiffness`` added to its matrix."""
    elements, tangent = space.elements(parameters), space.tangent(parameters)
    weights = fisher_weights(problem.table.probabilities(elements), problem.shots)
    matrix = fisher_matrix(
        problem.table, elements, weights, trace_preserving=space.trace_preserving
    )
    fisher = tangent.sandwich(matrix)
    # Elements are of order one, so no error bar need be far wider than that.
    total = fisher + stiffness + 0.01 * tangent.sandwich(np.eye(len(elements)))
    total.flat[:: len(total) + 1] += 1e-14 * total.diagonal() + 1e-30
    return Information(space, parameters, fisher, dtrtri(cholesky(total))[0])


def covariance_root(elements: Array, information: Information) -> tuple[Array, Array]:
    """Return a point in the gauge of ``elements``, and there a root of the elements' covariance.

    The covariance still includes the gauge directions. Under constraints it is the likelihood's
    second moment about the estimate, which lies on the boundary. That covers most of the bias
    that clipping many eigenvalues at zero gives to an infidelity.
    """
    space, layout = information.space, information.space.layout
    point, root = space.elements(information.parameters), information.element_root()
    if not space.cones:
        return point, root
    matrix = intertwiner(layout, point, elements, space.generators)
    point, root = layout.transform(point, matrix), layout.transform(root.T, matrix).T
    # With r eigenvalues of one matrix at zero, the likelihood's mean lies r times as far inside as
    # the balance point. With r = d/2 that offset matches the bias measured on one and two qubits.
    return point, np.column_stack([root, layout.dimension / 2 * (point - elements)])


def nongauge_parameters(space: ParameterSpace, elements: Array, pinned: bool) -> int:
    """Return the number of the model's parameters that can change a probability."""
    parameters = space.parameters(elements)
    count = space.size
    if space.is_custom:
        columns = space.tangent(parameters).push(np.eye(count))
        count = orthonormal(columns / (np.linalg.norm(columns, axis=0) + 1e-300))[0].shape[1]
    gauge = orthonormal(space.layout.gauge_directions(elements, space.generators).T)[0]
    return count - gauge.shape[1] - (len(frame_directions(space)) if pinned else 0)


def undetermined_directions(information: Information) -> int:
    """Return how many directions of a TP model, other than the gauge, the circuits cannot see."""
    space = information.space
    gauge = orthonormal(space.gauge_directions(information.parameters, space.generators))[0]
    return max(round(space.size - gauge.shape[1] - information.effective_parameters), 0)


def unseen_directions(information: Information, pinned: bool) -> Array:
    """Return orthonormal columns: changes of the elements, not gauge, that no circuit notices.

    These are the directions whose error bar would exceed one, the size of an element.
    """
    space, parameters = information.space, information.parameters
    tangent = space.tangent(parameters)
    held = orthonormal(space.gauge_directions(parameters, space.generators))[0]
    held = np.column_stack([held, frame_directions(space).T]) if pinned else held
    metric = tangent.sandwich(np.eye(space.layout.size))
    metric.flat[:: len(metric) + 1] += 1e-12 * metric.diagonal() + 1e-30
    matrix = information.fisher + 1e3 * metric.diagonal().max() * held @ held.T
    if not dpotrf(matrix - metric)[1]:
        return np.zeros((space.layout.size, 0))
    columns = tangent.push(eigh(matrix, metric, subset_by_value=(-np.inf, 1))[1])
    # A change of redundant parameters moves no element.
    squares, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ vectors[:, squares > 0.5] / np.sqrt(squares[squares > 0.5])
