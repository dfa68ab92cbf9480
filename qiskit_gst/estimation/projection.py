"""The gate set of a model that is nearest to a given one."""

from dataclasses import dataclass

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.interior_point import Chart, interior_point
from qiskit_gst.models.cones import barrier_order
from qiskit_gst.models.space import ParameterSpace


@dataclass(frozen=True, eq=False)
class _Distance:
    space: ParameterSpace
    goal: Array

    def value(self, parameters: Array) -> float:
        return float(np.sum((self.space.elements(parameters) - self.goal) ** 2)) / 2

    def chart(self, parameters: Array, trusted: bool) -> Chart:
        tangent = self.space.tangent(parameters)
        gradient = tangent.pull(self.space.elements(parameters) - self.goal)
        hessian = tangent.sandwich(np.eye(len(self.goal)))
        return Chart(gradient, hessian, lambda step: parameters + step)


def nearest_in_model(space: ParameterSpace, elements: Array) -> Array:
    """Return the elements of the model's gate set at the least Frobenius distance."""
    surface, start = _Distance(space, elements), space.interior(elements, 1e-4)
    mu = (surface.value(start) + 1e-12) / max(barrier_order(space.cones), 1)
    solution = interior_point(
        surface, space.cones, start, first_mu=mu, last_mu=mu * 1e-6, tolerance=mu * 1e-6
    )
    return space.elements(solution.parameters)
