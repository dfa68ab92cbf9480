"""Tests that need only the TP fit, made on a second core while a smaller model is fitted."""

from contextlib import suppress

import numpy as np

from qiskit_gst.analysis.derived import Derived
from qiskit_gst.analysis.support import is_responsive
from qiskit_gst.assessment.goodness import Violation
from qiskit_gst.core.basis import Array
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.diagnosis.diagnose import Diagnosis, diagnose
from qiskit_gst.estimation.fitter import Fitter


class HeadStart:
    """What ``Derived`` would otherwise compute after the fit.

    Args:
        fitter: Makes the estimate.
        dataset: Its counts.
        diagnoses: Whether the diagnosis is sure to be wanted. It can take longer than the fit.
    """

    def __init__(self, fitter: Fitter, dataset: Dataset, diagnoses: bool) -> None:
        self._fitter, self._dataset, self._diagnoses = fitter, dataset, diagnoses
        self._violation: Violation | None = None
        self._diagnosis: Diagnosis | None = None

    def __call__(self, tp_elements: Array) -> None:
        """Test the TP fit, which is in a gauge near the target."""
        space, problem = self._fitter.tp_space, self._fitter.problem
        if problem.holds_probabilities or not is_responsive(problem, self._fitter.inversion):
            return
        # This must not cost the fit. It will fail again when it is asked for.
        with suppress(np.linalg.LinAlgError):
            self._violation = Violation(space, problem, tp_elements)
            if self._diagnoses and self._violation.overall.dof:
                self._diagnosis = diagnose(space, self._violation, tp_elements, self._dataset)

    def hand_to(self, derived: Derived) -> None:
        """Pass on what was found."""
        if self._violation is not None:
            derived.violation = self._violation
        if self._diagnosis is not None and derived.support.verdict:
            derived.robustness.diagnosis = self._diagnosis
