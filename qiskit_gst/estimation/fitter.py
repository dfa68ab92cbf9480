"""The estimators: from a problem to a gauge-fixed gate set in the chosen model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import chdtri

from qiskit_gst.core.basis import Array
from qiskit_gst.core.second_core import together
from qiskit_gst.estimation.extended_linear import extended_linear
from qiskit_gst.estimation.gauge import GaugeFixer
from qiskit_gst.estimation.gauge_options import Gauge
from qiskit_gst.estimation.linear import Inversion, invert, linear_circuits
from qiskit_gst.estimation.optimization import frame_directions
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.projection import nearest_in_model
from qiskit_gst.estimation.quasi_newton import Solution
from qiskit_gst.estimation.search import error_floor, search_model, search_tp
from qiskit_gst.estimation.settings import solver_settings
from qiskit_gst.estimation.staged import StagedFit
from qiskit_gst.exceptions import GSTError
from qiskit_gst.models.catalog import AnyModel, Model, parameter_space
from qiskit_gst.models.space import ParameterSpace

ESTIMATORS = ("MLE", "chi2", "LGST", "LGST-MLE", "eLGST")
LINEAR_ESTIMATORS = ("LGST", "eLGST")
TP = Model("TP")
# The curvature, for each shot of one circuit, below which a direction counts as barely seen.
_INERTIA = 0.1


@dataclass(frozen=True, eq=False)
class Fit:
    """What an estimator found.

    Attributes:
        elements: The gauge-fixed gate set.
        converged: Whether every optimisation that it rests on met its tolerance.
        tp_elements: The maximum-likelihood TP gate set of all the data, if that was a by-product.
        pinned: Whether the model's ``frame_generators`` were held at the target's frame.
    """

    elements: Array
    converged: bool
    tp_elements: Array | None = None
    pinned: bool = False


@dataclass(frozen=True, eq=False)
class Fitter:
    """A problem, and how it is to be fitted."""

    problem: Problem
    model: AnyModel
    estimator: str
    gauge: Gauge
    reference: Array

    @cached_property
    def space(self) -> ParameterSpace:
        """The model's parameters."""
        return parameter_space(self.model, self.problem.layout)

    @cached_property
    def tp_space(self) -> ParameterSpace:
        """The TP model's parameters."""
        return self.space if self.model == TP else parameter_space(TP, self.problem.layout)

    @cached_property
    def used(self) -> Problem:
        """The circuits that the estimator looks at."""
        if self.estimator.startswith("LGST"):
            return self.problem.select(linear_circuits(self.problem))
        return self.problem

    @cached_property
    def fix_gauge(self) -> GaugeFixer:
        """Brings the model's gate sets into the chosen gauge."""
        return GaugeFixer(self.space, self.gauge, self.reference, self._repeats)

    @cached_property
    def inversion(self) -> Inversion | GSTError:
        """Linear GST's estimate, or the reason that the data allow none."""
        try:
            return invert(self.problem)
        except GSTError as error:
            return error.with_traceback(None)

    @cached_property
    def _repeats(self) -> Array:
        return self.used.table.gate_counts.max(axis=0)[: len(self.problem.layout.free_gates)]

    @cached_property
    def _inertia(self) -> float:
        """Keeps a gate from straying where no circuit looks, and dragging the gauge along."""
        complete = isinstance(self.inversion, Inversion)
        return 0.0 if complete else _INERTIA * float(np.median(self.used.shots))

    def _standard(self, tp_elements: Array) -> Array:
        """Return a TP gate set in the default gauge, where smaller models are to be found."""
        ideal = self.problem.layout.ideal
        return GaugeFixer(self.tp_space, "default", ideal, self._repeats)(tp_elements)

    def staged(self, *, pinned: bool = False, matrix: Array | None = None) -> StagedFit:
        """Return the optimiser of the model."""
        frame = frame_directions(self.space) if pinned else None
        return StagedFit(
            self.space, self.used, self.estimator == "chi2", frame, matrix, inertia=self._inertia
        )

    @np.errstate(over="ignore", invalid="ignore")  # A trial step may overflow a deep circuit.
    def run(
        self, start: Array | None = None, meanwhile: Callable[[Array], object] | None = None
    ) -> Fit:
        """Estimate the gate set.

        Args:
            start: Replaces linear GST as the first guess.
            meanwhile: Is given ``Fit.tp_elements`` on a second core, if a smaller model's search
                leaves time for that.
        """
        fix_gauge = self.fix_gauge
        if self.estimator in LINEAR_ESTIMATORS:
            elements, converged = self._linear()
            return Fit(fix_gauge(elements), converged)
        seed = self.inversion.elements if isinstance(self.inversion, Inversion) else None
        seed = seed if start is None else self._standard(start)
        chi_squared = self.estimator == "chi2"
        tp = search_tp(
            StagedFit(self.tp_space, self.used, chi_squared, inertia=self._inertia), seed
        )
        tp_elements = self.tp_space.elements(tp.parameters)
        if self.model != TP:
            tp_elements = self._standard(tp_elements)
        by_product = tp_elements if self.estimator == "MLE" else None
        if self.model == TP:
            return Fit(fix_gauge(tp_elements), tp.converged, by_product)
        tasks: list[Callable[[], object]] = [partial(self._search, tp, tp_elements)]
        if meanwhile and by_product is not None and solver_settings(self.problem.layout).two_cores:
            tasks.append(partial(meanwhile, by_product))
        return replace(together(*tasks)[0], tp_elements=by_product)

    def _search(self, tp: Solution, tp_elements: Array) -> Fit:
        """Fit the model, starting from the TP fit."""
        pinned = isinstance(self.model, Model) and len(self.space.frame_generators) > 0
        best = search_model(self.staged(pinned=pinned), tp_elements, tp.value)
        if pinned and (freed := self._free_frame(best, tp)):
            best, pinned = freed, False
        elements = self.fix_gauge(self.space.elements(best.parameters))
        return Fit(elements, best.converged and tp.converged, pinned=pinned)

    def _free_frame(self, pinned: Solution, tp: Solution) -> Solution | None:
        """Return the fit with a free frame, if the model explains the data only that way.

        Otherwise a free frame follows shot noise, or whatever the model lacks, and inflates every
        gate's coherent error.
        """
        space, loose = self.space, len(self.space.frame_generators)
        spare = (
            self.tp_space.size - len(self.tp_space.generators) - space.size + len(space.generators)
        )
        if 2 * (pinned.value - tp.value) < chdtri(spare + loose, 1e-3):
            return None
        start = space.interior(space.elements(pinned.parameters), error_floor(self.used))
        free = self.staged().finish(start)
        needed = 2 * (pinned.value - free.value) > chdtri(loose, 1e-3)
        adequate = 2 * (free.value - tp.value) < chdtri(max(spare, 1), 1e-6)
        return free if needed and adequate else None

    def refit(self, counts: Array, fit: Fit, matrix: Array | None) -> tuple[Array, bool]:
        """Fit other counts of the same circuits, starting from ``fit``."""
        if self.estimator in LINEAR_ESTIMATORS:
            again = replace(self, problem=self.used.with_counts(counts)).run()
            return again.elements, again.converged
        staged = self.staged(pinned=fit.pinned, matrix=matrix)
        staged.problem = self.used.with_counts(counts)
        solution = staged.finish(self.space.interior(fit.elements, error_floor(self.used)), 1e-3)
        return self.fix_gauge(self.space.elements(solution.parameters)), solution.converged

    def _linear(self) -> tuple[Array, bool]:
        inversion = invert(self.problem)
        elements, converged = inversion.elements, True
        if self.estimator == "eLGST":
            elements, converged = extended_linear(self.problem, inversion)
        elif self.model == Model("full"):
            return elements, converged
        elements = self.tp_space.elements(self.tp_space.parameters(elements))
        if self.model != TP:
            elements = nearest_in_model(self.space, self._standard(elements))
        return elements, bool(converged and np.isfinite(elements).all())
