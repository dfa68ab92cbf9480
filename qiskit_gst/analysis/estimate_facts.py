"""The first of the three parts of ``Estimate``: what was fitted, and whether the model holds."""

from typing import TYPE_CHECKING

import numpy as np

from qiskit_gst.analysis.derived import Derived
from qiskit_gst.analysis.record import (
    FitRecord,
)
from qiskit_gst.analysis.support import NO_SHOTS, PERCENTAGES, may_be_percentages
from qiskit_gst.assessment.goodness import REJECTION_LEVEL, GoodnessOfFit
from qiskit_gst.assessment.wildcard import WildcardBudget, wildcard_budget
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.lazy import on_first_use
from qiskit_gst.core.timed import TimedDataset
from qiskit_gst.diagnosis.drift import Drift
from qiskit_gst.estimation.gauge_options import Gauge
from qiskit_gst.exceptions import GSTError
from qiskit_gst.leakage.wording import model_name

if TYPE_CHECKING:
    import pandas as pd


class EstimateFacts:
    """What was fitted, and the tests of it."""

    _record: FitRecord
    _derived: Derived

    @on_first_use
    def gate_set(self) -> GateSet:
        """The gauge-fixed estimate. With leakage, each of its qubits has three levels."""
        return self._derived.gate_set

    @property
    def _on_target_levels(self) -> GateSet:
        return self._record.layout.unpack(self._record.fit.elements)

    @property
    def target(self) -> GateSet:
        """The ideal gate set."""
        return self._record.layout.target

    @property
    def dataset(self) -> Dataset:
        """The counts."""
        return self._record.dataset

    @property
    def fixed_gates(self) -> tuple[str, ...]:
        """The gates that were held at their ideal value."""
        return self._record.layout.fixed_gates

    @property
    def durations(self) -> dict[str, float] | None:
        """The seconds that each gate takes, if the fit was told."""
        return None if self._record.durations is None else dict(self._record.durations)

    @property
    def model(self) -> str:
        """The name of the model."""
        leaky = self._record.leakage
        return self._record.model.name if leaky is None else model_name(leaky)

    @property
    def estimator(self) -> str:
        """The name of the estimator."""
        return self._record.estimator

    @property
    def gauge(self) -> Gauge:
        """The name of the gauge, or its stages."""
        return self._record.gauge

    @property
    def converged(self) -> bool:
        """Whether the optimisation met its tolerance."""
        return bool(self._record.fit.converged)

    @on_first_use
    def two_delta_logl(self) -> float:
        """2ΔlogL of this gate set on all the counts."""
        return self._derived.two_delta_logl

    @property
    def nongauge_parameters(self) -> int:
        """The number of the model's parameters that can change a probability."""
        return self._derived.model.nongauge_parameters

    @on_first_use
    def goodness_of_fit(self) -> GoodnessOfFit:
        """The test of Markovianity, made on the TP fit.

        Its p-value is NaN if the fit did not converge, or if the data hold no shots.
        """
        return self._derived.verdict

    @on_first_use
    def violation_by_depth(self) -> "pd.DataFrame":
        """The same test on each depth's own circuits."""
        return self._tested(self._derived.violation.by_depth())

    @on_first_use
    def violation_by_circuit(self) -> "pd.DataFrame":
        """The test of each circuit, worst first. ``threshold`` is family-wise, at the 5% level."""
        return self._tested(self._derived.violation.by_circuit())

    def _tested(self, table: "pd.DataFrame") -> "pd.DataFrame":
        if self._derived.support.verdict:
            return table
        withheld = {"p_value": np.nan, "violated": False}
        return table.assign(**{name: value for name, value in withheld.items() if name in table})

    @on_first_use
    def diagnosis(self) -> "pd.DataFrame":
        """A targeted test of each cause of model violation, the best supported first.

        The columns are ``p_value``, ``detected``, ``size``, ``size_std``, ``explained``,
        ``upper_bound`` and ``text``. ``attrs`` has ``unexplained``, ``outliers`` and
        ``could_hide``.
        """
        return self._derived.diagnosis.table()

    @property
    def drift(self) -> Drift | None:
        """How each knob changed in time, or None if the counts have no usable times."""
        if self._record.leakage is not None and isinstance(self.dataset, TimedDataset):
            raise GSTError("A fit of leakage does not follow drift. Fit again with leakage=False.")
        return self._drift

    @on_first_use
    def _drift(self) -> Drift | None:
        return self._derived.diagnosis.drift if isinstance(self.dataset, TimedDataset) else None

    @on_first_use
    def wildcard(self) -> WildcardBudget:
        """The size of the model violation. It is zero unless the model is rejected."""
        if not self.goodness_of_fit.rejected:
            return WildcardBudget(0.0, dict.fromkeys(self.target.gates, 0.0))
        return wildcard_budget(self._derived.violation)

    @on_first_use
    def caveats(self) -> tuple[str, ...]:
        """Reasons to doubt the estimate or its error bars, in words. Usually there are none."""
        shots = [] if self._derived.support.has_shots else [NO_SHOTS]
        shots += [PERCENTAGES] if may_be_percentages(self._derived.problem) else []
        return (*self._record.doubts, *shots, *self._misfits)

    @on_first_use
    def _misfits(self) -> tuple[str, ...]:
        test, behind = self.goodness_of_fit, self._derived
        bars = (
            "The error bars are widened to allow for it."
            if behind.widened
            else "The error bars assume the model and understate the doubt."
        )
        if test.rejected:
            held = " with the fixed gates ideal" if self.fixed_gates else ""
            size = f"N_sigma {test.n_sigma:.1f}"
            return (f"No Markovian gate set{held} explains these counts ({size}). {bars}",)
        found = []
        # As strict as the overall test, over all the causes together.
        verdicts = behind.diagnosis.verdicts
        level = REJECTION_LEVEL / len(verdicts)
        if sure := [v.cause for v in verdicts if v.detected and v.p_value < level]:
            causes = " and ".join(sure).replace("_", " ")
            found.append(f"The overall test passes, but a targeted test finds {causes}. {bars}")
        if behind.support.verdict and behind.loses_to_tp:
            found.append(
                f"The model {self.model} fits significantly worse than TP (2ΔlogL is higher by "
                f"{self.two_delta_logl - test.two_delta_logl:.1f}). The error bars assume it."
            )
        return tuple(found)
