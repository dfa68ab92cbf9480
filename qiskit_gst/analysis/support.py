"""The one rule for what the counts support.

A verdict on the device needs a fit that converged, and real shots. A finding or a piece of advice
also needs counts that respond to the circuits, and a finite error bar, which a quantity has only if
the circuits determine it.
"""

from dataclasses import dataclass

import numpy as np

from qiskit_gst.assessment.error_bars import Function
from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.linear import Inversion, SpanError
from qiskit_gst.estimation.objectives import circuit_deviances
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.exceptions import GSTError

NO_SHOTS = (
    "The data hold probabilities, not counts. Without the number of shots there is no test of the "
    "model, and there are no error bars. Multiply each circuit's values by its shots."
)
PERCENTAGES = (
    "Each circuit's values are fractional and add up to 100. If they are percentages, the test and "
    "the error bars are wrong: give counts."
)


@dataclass(frozen=True)
class Support:
    """What a fit has to go on.

    Attributes:
        converged: Whether the search reached an optimum.
        has_shots: Whether the data are counts, and so have a known noise.
        responsive: Whether the outcomes tell the prepared states apart.
    """

    converged: bool
    has_shots: bool
    responsive: bool

    @property
    def verdict(self) -> bool:
        """Whether the test of the model says anything about the device."""
        return self.converged and self.has_shots

    @property
    def missing(self) -> str:
        """Why there can be no findings and no advice. It is empty if there can."""
        if not self.responsive:
            return (
                "No findings: the counts barely tell one prepared state from another. Check the "
                "readout first, and then that the gates play at all."
            )
        if not self.has_shots:
            return "No findings: they need the number of shots."
        return "" if self.converged else "No findings: they need a fit that converged."


def is_responsive(problem: Problem, inversion: Inversion | GSTError) -> bool:
    """Say whether the fiducials span or, if there are none, whether the circuits differ at all."""
    if isinstance(inversion, Inversion | SpanError):
        return isinstance(inversion, Inversion)
    pooled = np.broadcast_to(problem.counts.sum(axis=0), problem.counts.shape)
    dof = problem.independent_outcomes
    deviance = circuit_deviances(pooled, problem.counts).sum()
    return problem.holds_probabilities or bool(deviance > dof + 5 * np.sqrt(2 * dof))


def may_be_percentages(problem: Problem) -> bool:
    """Say whether every circuit's values are what percentages would be."""
    return bool(np.abs(problem.shots - 100).max() < 0.5 and (problem.counts % 1).any())


@dataclass(frozen=True, eq=False)
class NoErrorBars:
    """The ``ErrorBars`` of data whose noise is not known."""

    elements: Array

    def deviations(
        self, function: Function, rows: slice = slice(None), jacobian: Array | None = None
    ) -> Array:
        """Return NaN for each value."""
        size = (function(self.elements[rows]) if jacobian is None else jacobian).shape[0]
        return np.full((1, size), np.nan)
