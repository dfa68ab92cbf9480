"""The diagnosis of an estimate, and what follows from it for the estimate's error bars."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from qiskit_gst.analysis.record import FitRecord
from qiskit_gst.assessment.error_bars import ErrorBars, HessianErrorBars, project_gauge
from qiskit_gst.assessment.goodness import Violation
from qiskit_gst.assessment.knobs import knobs_of
from qiskit_gst.core.basis import Array
from qiskit_gst.diagnosis.diagnose import Diagnosis, diagnose
from qiskit_gst.diagnosis.robust import WidestErrorBars
from qiskit_gst.estimation.fitter import TP, Fit, Fitter
from qiskit_gst.estimation.gauge import intertwiner
from qiskit_gst.forward.simulation import normalized

# The share of a knob's move away from the plain fit that stays in doubt, if the causes do not
# describe the counts. It is set so that halves of real runs agree.
_KNOB_DOUBT = 0.3


class Robustness:
    """Lazy views of one ``FitRecord``, for when the model may not hold.

    Args:
        record: The estimate.
        violation: The tests of its TP fit.
        tp_elements: That fit, in any gauge.
        refusal: Why the counts cannot be diagnosed, if they cannot.
    """

    def __init__(
        self, record: FitRecord, violation: Violation, tp_elements: Array, refusal: str = ""
    ) -> None:
        self._record, self._violation, self._refusal = record, violation, refusal
        self._standard = Fitter(violation.problem, TP, "MLE", "default", record.layout.ideal)
        self._given = tp_elements

    @cached_property
    def _plain(self) -> Array:
        return self._standard.fix_gauge(self._given)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """The causes, the drift and the robust fit."""
        overall = self._violation.overall
        if self._refusal or not overall.dof:
            return Diagnosis.not_made(self._refusal or "there are too few circuits")
        return diagnose(self._standard.space, self._violation, self._plain, self._record.dataset)

    @property
    def holds(self) -> bool:
        """Whether the model's own error bars stand: it is not rejected, and no cause is found."""
        return self.diagnosis.sandwich is None

    @cached_property
    def robust(self) -> HessianErrorBars | None:
        """The robust TP fit, as ``elements`` in the estimate's gauge. None if it is not needed."""
        if (found := self.diagnosis.robust) is None:
            return None
        root = found.root
        if not found.complete:
            # The fit then hangs on which causes were allowed for, above all its error rates.
            reading = knobs_of(self._record.layout).at(found.elements)
            gap = self._plain - found.elements
            turns = np.nan_to_num(reading.jacobian @ gap) @ reading.directions
            root = np.column_stack([root, gap - turns, _KNOB_DOUBT * turns])
        return self._reported(found.elements, root)

    def error_bars(self, model_based: ErrorBars, *, is_robust: bool = False) -> ErrorBars:
        """Return error bars that hold for the estimate's own elements.

        Each is the widest of the model's, of the scatter that the residuals imply and, if the bias
        is known, of the robust fit's together with the estimate's distance from that fit.
        """
        if (sandwich := self.diagnosis.sandwich) is None:
            return model_based
        elements = self._record.fit.elements
        if is_robust and self.robust is not None:
            return self._about(elements, self.robust)
        scatter = replace(self._beside(self._reported(self._plain, sandwich)), elements=elements)
        if self.robust is None:
            return WidestErrorBars(elements, scatter.root, (model_based,))
        root = self._about(elements, self.robust).root
        if not self.diagnosis.bias_is_known:
            # The residuals give the scatter as far as the probabilities are linear in the elements.
            gap = root[:, -1]
            root = np.column_stack([scatter.root, self._swing(gap) * gap])
            return WidestErrorBars(elements, root, (model_based,))
        return WidestErrorBars(elements, root, (model_based, scatter))

    def _swing(self, change: Array) -> float:
        """Return the most that a change of the estimate moves a probability, to first order.

        That is half the phase of the circuit, and so about the share by which first order is wrong.
        """
        table, elements, step = self._violation.problem.table, self._record.fit.elements, 1e-6
        moved = table.probabilities(elements + step * change) - table.probabilities(elements)
        return min(float(np.abs(moved).max()) / step, 1.0)

    def _about(self, elements: Array, truer: HessianErrorBars) -> HessianErrorBars:
        """Return the second moment about ``elements`` of a truer fit's distribution."""
        truer = self._beside(truer)
        return HessianErrorBars(elements, np.column_stack([truer.root, elements - truer.elements]))

    def robust_fit(self, fitter: Fitter) -> Fit:
        """Return the robust estimate within the model of a maximum-likelihood ``fitter``."""
        plain, found = self._record.fit, self.diagnosis.robust
        if found is None or self.robust is None:
            return plain
        if fitter.model == TP:
            return replace(plain, elements=self.robust.elements)
        # The model is fitted to the robust fit's predictions, each at what its circuit is worth.
        problem = fitter.problem
        shots = problem.shots * np.maximum(found.trust, 1e-3)
        counts = shots[:, None] * normalized(problem.table.probabilities(found.elements))
        within = replace(fitter, problem=problem.with_counts(counts)).run(found.elements)
        return replace(
            within,
            elements=fitter.fix_gauge(within.elements),
            converged=within.converged and plain.converged,
            tp_elements=self._given,
        )

    @cached_property
    def _gauge(self) -> Fitter:
        record, layout = self._record, self._record.layout
        if record.gauge == "none":
            return replace(self._standard, reference=record.fit.elements)
        reference = layout.ideal if record.reference is None else layout.pack(record.reference)
        return replace(self._standard, gauge=record.gauge, reference=reference)

    def _beside(self, found: HessianErrorBars) -> HessianErrorBars:
        """Move a TP gate set to the estimate's very gauge, which its model may have held back."""
        record = self._record
        if record.model == TP:
            return found
        near = replace(self._standard, reference=record.fit.elements).fix_gauge(found.elements)
        matrix = intertwiner(record.layout, found.elements, near, self._standard.space.generators)
        return HessianErrorBars(near, record.layout.transform(found.root.T, matrix).T)

    def _reported(self, elements: Array, root: Array) -> HessianErrorBars:
        """Bring a TP gate set and its covariance into the estimate's gauge."""
        space, fixer, layout = self._gauge.space, self._gauge.fix_gauge, self._record.layout
        fixed = fixer(elements)
        root = layout.transform(root.T, intertwiner(layout, elements, fixed, space.generators)).T
        root = project_gauge(space, fixer, fixed, root, self._record.projection)
        return HessianErrorBars(fixed, root)
