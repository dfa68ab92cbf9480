"""What the counts say about a model's parameters, near an estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from qiskit_gst.core import triangular
from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.gauge_slice import orthonormal, span_size
from qiskit_gst.estimation.optimization import frame_directions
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
        root: An upper triangular R with R Rᵀ = (Fisher's matrix + constraints + a weak prior)⁻¹.
    """

    space: ParameterSpace
    parameters: Array
    fisher: Array
    root: Array

    @cached_property
    def covariance(self) -> Array:
        """R Rᵀ."""
        return triangular.squared(self.root)

    @cached_property
    def effective_parameters(self) -> float:
        """How many parameters the data decide, and neither the gauge nor a constraint."""
        return float(np.vdot(self.fisher, self.covariance))

    def element_root(self) -> Array:
        """Return ``root`` over the elements."""
        return self.space.tangent(self.parameters).push(self.root)


def information_at(space: ParameterSpace, problem: Problem, parameters: Array) -> Information:
    """Return the information in a problem's circuits, with no constraint."""
    fisher = fisher_information(space, problem, parameters)
    return Information(
        space, parameters, fisher, inverse_root(with_prior(space, parameters, fisher))
    )


def fisher_information(space: ParameterSpace, problem: Problem, parameters: Array) -> Array:
    """Return Fisher's matrix in a model's parameters."""
    elements = space.elements(parameters)
    weights = fisher_weights(problem.table.probabilities(elements), problem.shots)
    matrix = fisher_matrix(
        problem.table, elements, weights, trace_preserving=space.trace_preserving
    )
    return space.tangent(parameters).sandwich(matrix)


def with_prior(space: ParameterSpace, parameters: Array, fisher: Array) -> Array:
    """Add a weak prior. Elements are of order one, so no error bar need be far wider than that."""
    return space.tangent(parameters).with_metric(fisher, 0.01)


def inverse_root(matrix: Array) -> Array:
    """Return R with R Rᵀ the inverse of a positive matrix, whose diagonal is raised a little."""
    matrix.flat[:: len(matrix) + 1] += 1e-14 * matrix.diagonal() + 1e-30
    return triangular.inverse_root(matrix)


def nongauge_parameters(space: ParameterSpace, elements: Array, pinned: bool) -> int:
    """Return the number of the model's parameters that can change a probability."""
    parameters = space.parameters(elements)
    count = space.size
    if space.is_custom:
        columns = space.tangent(parameters).push(np.eye(count))
        count = span_size(columns / (np.linalg.norm(columns, axis=0) + 1e-300))
    gauge = span_size(space.layout.gauge_directions(elements, space.generators).T)
    return count - gauge - (len(frame_directions(space)) if pinned else 0)


def undetermined_directions(information: Information) -> int:
    """Return how many directions of a TP model, other than the gauge, the circuits cannot see."""
    space, blind = information.space, information.space.size - information.effective_parameters
    gauge = span_size(space.gauge_directions(information.parameters, space.generators))
    return max(round(blind - gauge), 0)


def unseen_directions(
    space: ParameterSpace, parameters: Array, fisher: Array, frame: Array
) -> Array:
    """Return orthonormal columns: changes of the elements, not gauge, that no circuit notices.

    These are the directions whose error bar would exceed one, the size of an element. The rows
    ``frame`` are directions that the fit held.
    """
    tangent = space.tangent(parameters)
    held = orthonormal(space.gauge_directions(parameters, space.generators))[0]
    held = np.column_stack([held, frame.T])
    metric = tangent.with_metric(np.zeros_like(fisher), 1.0)
    metric.flat[:: len(metric) + 1] += 1e-12 * metric.diagonal() + 1e-30
    held *= np.sqrt(1e3 * metric.diagonal().max())
    matrix = fisher + held @ held.T
    if triangular.factor_in_place(matrix - metric):
        return np.zeros((space.layout.size, 0))
    columns = tangent.push(eigh(matrix, metric, subset_by_value=(-np.inf, 1))[1])
    # A change of redundant parameters moves no element.
    squares, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ vectors[:, squares > 0.5] / np.sqrt(squares[squares > 0.5])
