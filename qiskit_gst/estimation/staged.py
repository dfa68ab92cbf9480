"""Long-sequence GST: add deeper circuits in stages, so that each fit starts near its optimum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.objectives import ChiSquared, Likelihood, Objective, observed_chi_squared
from qiskit_gst.estimation.optimization import Optimization, curvature_matrix
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.quasi_newton import Solution
from qiskit_gst.estimation.settings import solver_settings
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.models.space import ParameterSpace

# Below this many shots for each outcome, chi-squared is too rough a guide.
_FEW_SHOTS = 10


@dataclass
class StagedFit:
    """Fits one model to one problem.

    Attributes:
        space: The model.
        problem: The counts.
        chi_squared: End with chi-squared in place of the likelihood.
        pinned: Directions to hold, as in ``Optimization``.
        matrix: The latest Gauss-Newton matrix of all the circuits, kept for the next step.
        poor: Whether a stage has fitted far worse than shot noise explains.
        inertia: As in ``Optimization``.
    """

    space: ParameterSpace
    problem: Problem
    chi_squared: bool = False
    pinned: Array | None = None
    matrix: Array | None = None
    poor: bool = False
    inertia: float = 0.0
    _handover: tuple[Callable[[Array], Array] | None, Callable[[Array], Array]] | None = None

    def climb(self, start: Array, *, likelihood: bool = False, growth: int = 2) -> Array:
        """Fit each stage in turn, only roughly.

        Args:
            start: The first guess.
            likelihood: Use the likelihood in place of chi-squared.
            growth: The most by which one stage's depth may exceed the last one's.
        """
        space, problem = self.space, self.problem
        few = np.median(problem.shots) < _FEW_SHOTS * problem.table.selectors.shape[1]
        parameters, done, total = start, 0, None
        settings = solver_settings(space.layout)
        for end in problem.stage_ends(2 if few else growth):
            new = problem.select(slice(done, end))
            # A poor fit can amplify a direction, and then a few wild predictions swamp the rest.
            guide = observed_chi_squared(new.counts, robust=self.poor)
            added = curvature_matrix(space, new.table, guide, space.elements(parameters))
            part = problem.select(slice(end)) if done else new
            objective = (
                Likelihood(part.counts, 1.0)
                if few or (likelihood and not self.poor)
                else observed_chi_squared(part.counts, robust=self.poor)
            )
            given = added if total is None else total + added
            stage = self._optimization(part, objective, given)
            hurried = self.poor and settings.rough_tries
            tolerance, effort = (space.size / 5, 0.05) if hurried else (space.size / 50, 0.1)
            solution = stage.run(parameters, tolerance, effort=effort)
            self._handover = None
            if settings.renews and total is not None and stage.matrix is given:
                # The deepest circuits' part is the one that their own fit puts out of date.
                self._handover = stage.solve, partial(_renewed, total, space, new.table, guide)
            parameters, done, total = solution.parameters, end, stage.matrix
            dof = max(part.independent_outcomes - space.size + len(space.generators), 0)
            self.poor |= not solution.value < dof + space.size / 5
        self.matrix = total
        return parameters

    def finish(self, start: Array, tolerance: float | None = None, effort: float = 1.0) -> Solution:
        """Fit all the circuits. The arguments are as in ``Optimization.run``."""
        if tolerance is None:
            tolerance = solver_settings(self.space.layout).tolerance
        counts, parameters = self.problem.counts, start
        for floor in (1e-1, 1e-3, 1e-5):
            objective = ChiSquared(counts) if self.chi_squared else Likelihood(counts, floor)
            fresh = self.poor or self.matrix is None or self.space.cones
            solve, renew = (None, None) if fresh or not self._handover else self._handover
            stage = self._optimization(self.problem, objective, self.matrix, renew)
            stage.solve, self._handover = solve, None
            solution = stage.run(parameters, tolerance, effort=effort)
            parameters, self.matrix = solution.parameters, stage.matrix
            predicted = self.problem.table.probabilities(self.space.elements(parameters))
            if (
                effort < 1
                or isinstance(objective, ChiSquared)
                or not objective.is_continued(predicted)
            ):
                break
            self.matrix = None
        return solution

    def _optimization(
        self,
        part: Problem,
        objective: Objective,
        matrix: Array | None,
        renew: Callable[[Array], Array] | None = None,
    ) -> Optimization:
        return Optimization(
            self.space,
            part.table,
            objective,
            matrix=matrix,
            pinned=self.pinned,
            inertia=self.inertia,
            renew=renew,
        )


def _renewed(
    earlier: Array, space: ParameterSpace, table: CircuitTable, guide: Objective, elements: Array
) -> Array:
    return earlier + curvature_matrix(space, table, guide, elements)
