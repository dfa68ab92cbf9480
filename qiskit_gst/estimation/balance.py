"""The point, just inside a model's constraints, at which error bars are taken."""

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.interior_point import barrier_hessian
from qiskit_gst.estimation.objectives import Likelihood
from qiskit_gst.estimation.optimization import Optimization, frame_directions
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.search import error_floor
from qiskit_gst.models.space import ParameterSpace


def balance_point(
    space: ParameterSpace, problem: Problem, elements: Array, mu: float, *, pinned: bool
) -> tuple[Array, Array]:
    """Return where the likelihood and ``mu`` times the barrier balance, and the barrier's Hessian.

    At the estimate itself that curvature is infinite wherever a constraint is active.
    """
    parameters, stiffness = space.parameters(elements), np.zeros((space.size,) * 2)
    frame = frame_directions(space) if pinned else None
    if space.cones:
        start = space.interior(elements, error_floor(problem))
        search = Optimization(space, problem.table, Likelihood(problem.counts), pinned=frame)
        parameters = search.follow_barrier(start, mu).parameters
        inverses = [np.linalg.inv(cone.matrices(parameters)) for cone in space.cones]
        barrier_hessian(space.cones, inverses, [mu * inverse for inverse in inverses], stiffness)
    if frame is not None:
        stiffness += 1e14 * frame.T @ frame
    return parameters, stiffness
