"""The point, just inside a model's constraints, at which error bars are taken."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.interior_point import Chart, barrier_hessian, interior_point
from qiskit_gst.models.cones import Cone, barrier_order


@dataclass(frozen=True, eq=False)
class Paraboloid:
    """Minus the log-likelihood, to second order about the parameters ``centre``."""

    centre: Array
    gradient: Array
    hessian: Array

    def value(self, parameters: Array) -> float:
        """Return the rise from the centre."""
        step = parameters - self.centre
        return float(step @ (self.gradient + self.hessian @ step / 2))

    def chart(self, parameters: Array, trusted: bool) -> Chart:
        """Return the same paraboloid about another point."""
        slope = self.gradient + self.hessian @ (parameters - self.centre)
        return Chart(slope, self.hessian, lambda step: parameters + step)


def balance_point(
    surface: Paraboloid, cones: Sequence[Cone], start: Array, mu: float
) -> tuple[Array, Array]:
    """Return where the likelihood and ``mu`` times the barrier balance, and their joint Hessian.

    At the estimate itself that curvature is infinite wherever a constraint is active.
    """
    total = surface.hessian.copy()
    if not cones:
        return surface.centre, total
    tolerance = mu * barrier_order(cones) / 100
    found = interior_point(surface, cones, start, first_mu=mu, last_mu=mu, tolerance=tolerance)
    inverses = [np.linalg.inv(cone.matrices(found.parameters)) for cone in cones]
    barrier_hessian(cones, inverses, [mu * inverse for inverse in inverses], total)
    return found.parameters, total
