"""What a model says of its own fit: how many parameters it has, and how well they are known."""

from functools import cached_property
from typing import Protocol

import numpy as np

from qiskit_gst.assessment.boundary import Neighbourhood, gauge_slack
from qiskit_gst.assessment.error_bars import ErrorBars, element_deviations, project_gauge
from qiskit_gst.assessment.information import nongauge_parameters
from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.fitter import Fit, Fitter
from qiskit_gst.models.custom import CustomBlock


class ModelFacts(Protocol):
    """A ``FittedModel``, or what a file keeps of a model whose function it cannot hold."""

    @property
    def trace_preserving(self) -> bool:
        """Whether the model preserves trace."""

    @property
    def nongauge_parameters(self) -> int:
        """The model's parameters that can change a probability."""

    @property
    def free_parameters(self) -> float:
        """The non-gauge parameters that no active constraint holds."""

    @property
    def root(self) -> Array:
        """A root of the elements' covariance, if the model is true."""

    def named_parameters(self, error_bars: ErrorBars) -> dict[str, tuple[float, float]]:
        """Return the value and error bar of each parameter of a custom model."""


class FittedModel:
    """The ``ModelFacts`` of a model that is at hand."""

    def __init__(self, fitter: Fitter, fit: Fit, projection: str) -> None:
        self._fitter, self._fit, self._projection = fitter, fit, projection

    @property
    def trace_preserving(self) -> bool:
        """Whether the model preserves trace."""
        return self._fitter.space.trace_preserving

    @cached_property
    def nongauge_parameters(self) -> int:
        """The model's parameters that can change a probability."""
        return nongauge_parameters(self._fitter.space, self._fit.elements, self._fit.pinned)

    @cached_property
    def free_parameters(self) -> float:
        """The non-gauge parameters that no active constraint holds."""
        return self._near.free_parameters()

    @cached_property
    def root(self) -> Array:
        """A root of the elements' covariance, if the model is true."""
        space, fixer, elements = self._fitter.space, self._fitter.fix_gauge, self._fit.elements
        root = project_gauge(space, fixer, elements, self._near.root(), self._projection)
        if not space.cones:
            return root
        return np.column_stack(
            [root, gauge_slack(space, elements, fixer.unconstrained(elements), root)]
        )

    @cached_property
    def unseen(self) -> Array:
        """Orthonormal columns: the changes of the elements that no circuit would notice."""
        return self._near.unseen()

    def named_parameters(self, error_bars: ErrorBars) -> dict[str, tuple[float, float]]:
        """Return the value and error bar of each parameter of a custom model."""
        space = self._fitter.space
        if not isinstance(block := space.blocks[0], CustomBlock):
            return {}
        values = space.parameters(self._fit.elements)
        deviations = element_deviations(error_bars, space.layout.size)
        bars = np.linalg.norm(space.tangent(values).solve(deviations.T), axis=1)
        # A parameter that others can stand in for has no error bar of its own.
        columns = block.derivative(values)
        unit = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
        bars[np.abs((np.linalg.pinv(unit, 1e-6) @ unit).diagonal() - 1) > 1e-3] = np.inf
        return dict(zip(block.names, zip(values.tolist(), bars.tolist(), strict=True), strict=True))

    @cached_property
    def _near(self) -> Neighbourhood:
        fitter, fit = self._fitter, self._fit
        return Neighbourhood(fitter.space, fitter.used, fit.elements, fit.pinned)
