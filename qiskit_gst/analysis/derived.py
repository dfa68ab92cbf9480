"""The costly objects behind an ``Estimate``, each built from its record on first use."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import nan
from typing import Any

import numpy as np
import pandas as pd
from uncertainties import UFloat

from qiskit_gst.analysis.fitted_model import FittedModel, ModelFacts
from qiskit_gst.analysis.quantities import ElementFunction, uncertain
from qiskit_gst.analysis.record import ROBUST, FitRecord, SavedModel, base_estimator
from qiskit_gst.analysis.robustness import Robustness
from qiskit_gst.analysis.support import NoErrorBars, Support, is_responsive
from qiskit_gst.assessment.error_bars import (
    BootstrapErrorBars,
    ErrorBars,
    HessianErrorBars,
    element_deviations,
)
from qiskit_gst.assessment.gate_views import GateView, metric_table
from qiskit_gst.assessment.goodness import REJECTION_LEVEL, GoodnessOfFit, Violation
from qiskit_gst.assessment.instrument_metrics import instrument_table
from qiskit_gst.assessment.lab_tables import LabTables
from qiskit_gst.assessment.likelihood_ratio import likelihood_ratio_test
from qiskit_gst.assessment.spam import empty_error
from qiskit_gst.core.basis import Array
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.second_core import together
from qiskit_gst.diagnosis.diagnose import Diagnosis
from qiskit_gst.estimation.bootstrap import bootstrap_samples
from qiskit_gst.estimation.fitter import LINEAR_ESTIMATORS, TP, Fit, Fitter
from qiskit_gst.estimation.gauge_options import reference_gate
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.settings import solver_settings
from qiskit_gst.exceptions import GSTError
from qiskit_gst.models.catalog import Model
from qiskit_gst.models.custom import CustomModel

LINEAR_SAMPLES = 50


class Derived:
    """Lazy views of one ``FitRecord``."""

    def __init__(self, record: FitRecord, fitter: Fitter | None = None) -> None:
        self.record = record
        if fitter is not None:
            self.fitter, self.problem = fitter, fitter.problem

    @cached_property
    def problem(self) -> Problem:
        """The counts, compiled."""
        return Problem.build(self.record.dataset, self.record.layout)

    @cached_property
    def fitter(self) -> Fitter:
        """The fitter that made the estimate."""
        record, layout = self.record, self.record.layout
        if isinstance(record.model, SavedModel):
            raise GSTError(
                f"This needs the function of the model {record.model.name!r}, which is not saved. "
                "Fit estimate.dataset again with the model."
            )
        reference = layout.ideal if record.reference is None else layout.pack(record.reference)
        estimator = base_estimator(record.estimator)
        return Fitter(self.problem, record.model, estimator, record.gauge, reference)

    @cached_property
    def tp_fitter(self) -> Fitter:
        """The fitter of the TP model, on which the tests are made."""
        return Fitter(self.problem, TP, "MLE", "none", self.record.layout.ideal)

    @cached_property
    def tp_fit(self) -> Fit:
        """The maximum-likelihood TP fit of all the counts, in no particular gauge."""
        fit = self.record.fit
        return (
            self.tp_fitter.run() if fit.tp_elements is None else Fit(fit.tp_elements, fit.converged)
        )

    @cached_property
    def violation(self) -> Violation:
        """The tests of the TP fit."""
        return Violation(self.tp_fitter.space, self.problem, self.tp_fit.elements)

    @cached_property
    def support(self) -> Support:
        """What the counts support."""
        inversion = vars(self).get("fitter", self.tp_fitter).inversion
        return Support(
            converged=bool(self.record.fit.converged and self.tp_fit.converged),
            has_shots=not self.problem.holds_probabilities,
            responsive=is_responsive(self.problem, inversion),
        )

    @cached_property
    def verdict(self) -> GoodnessOfFit:
        """The overall test, without the figures that would claim more than is supported."""
        test = self.violation.overall
        if not self.support.has_shots:
            test = replace(test, n_sigma=nan)
        return test if self.support.verdict else replace(test, p_value=nan)

    @cached_property
    def model(self) -> ModelFacts:
        """What the model says of its own fit."""
        record = self.record
        if isinstance(record.model, SavedModel):
            return record.model
        return FittedModel(self.fitter, record.fit, record.projection)

    @cached_property
    def two_delta_logl(self) -> float:
        """2ΔlogL of the estimate itself."""
        return self.problem.two_delta_logl(self.record.fit.elements, self.model.trace_preserving)

    @cached_property
    def loses_to_tp(self) -> bool:
        """Whether the likelihood-ratio test rejects the model in favour of the TP model."""
        if self.record.estimator != "MLE":
            return False
        overall = self.violation.overall
        excess = self.two_delta_logl - overall.two_delta_logl
        wide = self.problem.independent_outcomes - overall.dof
        model = self.model
        # The test with every parameter free is the stricter and the cheaper, so it goes first.
        if likelihood_ratio_test(excess, wide, model.nongauge_parameters)[1] >= REJECTION_LEVEL:
            return False
        return likelihood_ratio_test(excess, wide, model.free_parameters)[1] < REJECTION_LEVEL

    @cached_property
    def robustness(self) -> Robustness:
        """The diagnosis, and the error bars that follow from it."""
        refusal = "" if self.support.verdict else "the fit did not converge"
        refusal = refusal if self.support.responsive else "the counts do not tell states apart"
        refusal = refusal if self.support.has_shots else "the counts are probabilities"
        return Robustness(self.record, self.violation, self.tp_fit.elements, refusal)

    @property
    def diagnosis(self) -> Diagnosis:
        """Why the model fails, or how it still might."""
        if self.record.leakage is not None:
            reason = "a fit of leakage has no diagnosis, which needs leakage=False"
            return Diagnosis.not_made(reason, rejected=self.verdict.rejected)
        return self.robustness.diagnosis

    @property
    def widened(self) -> bool:
        """Whether the error bars allow for a model that fails."""
        return self.record.error_bars == "robust" and self.diagnosis.sandwich is not None

    @property
    def robust(self) -> HessianErrorBars | None:
        """The robust fit, if knobs and advice are to come from it."""
        return self.robustness.robust if self.widened else None

    def work_ahead(self) -> None:
        """Find a large model's error bars on a second core, while this one tests the model."""
        record = self.record
        plain = record.estimator == "MLE" and record.samples is None and record.leakage is None
        if not (plain and isinstance(record.model, Model) and self.support.has_shots):
            return
        model = self.model
        if solver_settings(record.layout).two_cores and isinstance(model, FittedModel):
            constrained = bool(self.fitter.space.cones)
            together(
                lambda: model.root,
                lambda: self.diagnosis,
                lambda: constrained and model.free_parameters,
                lambda: model.unseen,
            )

    def share_tests(self, other: "Derived") -> None:
        """Take what has been computed for the same counts and TP fit."""
        for name in {"problem", "violation"} & vars(other).keys():
            setattr(self, name, getattr(other, name))
        if "robustness" in vars(other) and self.support == other.support:
            self.robustness.diagnosis = other.diagnosis

    @cached_property
    def error_bars(self) -> ErrorBars:
        """The scatter of the elements."""
        if not self.widened:
            return self.model_error_bars
        is_robust = self.record.estimator == ROBUST
        return self.robustness.error_bars(self.model_error_bars, is_robust=is_robust)

    @cached_property
    def model_error_bars(self) -> ErrorBars:
        """The scatter of the elements, if the model is true."""
        record, samples = self.record, self.record.samples
        if self.problem.holds_probabilities:
            return NoErrorBars(record.fit.elements)
        live = isinstance(self.model, FittedModel)
        if samples is None and record.estimator in LINEAR_ESTIMATORS and live:
            # These estimators scatter more than the likelihood's Hessian says.
            rng = np.random.default_rng(0)
            samples = bootstrap_samples(
                self.fitter, record.fit, LINEAR_SAMPLES, parametric=False, rng=rng
            )
        if samples is None:
            return HessianErrorBars(record.fit.elements, self.model.root)
        return BootstrapErrorBars(record.fit.elements, samples)

    @property
    def gate_set(self) -> GateSet:
        """The gauge-fixed estimate."""
        return self.record.layout.unpack(self.record.fit.elements)

    def metrics(self, views: list[GateView]) -> pd.DataFrame:
        """Return a row for each gate but the instruments. A reset has those that apply to it."""
        table, target = metric_table(views), self.record.layout.target
        names = [name for name in target.gates if name not in target.instruments]
        if len(names) > len(table):
            resets = self.instrument_metrics.reindex(columns=table.columns)
            table = table.reindex(names).fillna(resets)
        return table

    @cached_property
    def instrument_metrics(self) -> pd.DataFrame:
        """A row for each instrument and reset."""
        return instrument_table(self.record.layout, self.record.fit.elements, self.error_bars)

    @cached_property
    def lab(self) -> LabTables:
        """The knobs, and the other tables that advice is drawn from."""
        record = self.record
        unseen = getattr(self.model, "unseen", None)  # A saved model has none.
        reference = reference_gate(record.gauge)
        fit = (
            (record.fit.elements, self.error_bars)
            if self.robust is None
            else (self.robust.elements, self.robust)
        )
        return LabTables(record.layout, *fit, record.durations, reference, unseen)

    def quantity(self, function: Callable[[GateSet], Any], spam: bool) -> ElementFunction:
        """Return a function of the gate set or, with ``spam``, of its SPAM alone."""
        layout = self.record.layout
        rows = slice(layout.states_start if spam else 0, None)
        return ElementFunction(function, layout, self.record.fit.elements, rows, self.error_bars)

    def spam_error(self) -> UFloat:
        """Return the error of the empty sequence, from the elements of SPAM alone."""
        layout, elements = self.record.layout, self.record.fit.elements
        rows, outcomes = slice(layout.states_start, None), next(iter(layout.effect_rows.values()))

        def empty(part: Array) -> Array:
            vectors = part.reshape(-1, layout.width)
            return vectors[len(layout.target.preparations) :][: len(outcomes)] @ vectors[0]

        def error(part: Array) -> Array:
            return np.array([empty_error(empty(part), empty(layout.ideal[rows]))])

        deviations = self.error_bars.deviations(error, rows)
        return uncertain(error(elements[rows])[0], float(np.linalg.norm(deviations)))

    def element_deviations(self) -> Array:
        """Return ``ErrorBars.deviations`` of the elements themselves."""
        return element_deviations(self.error_bars, self.record.layout.size)

    @cached_property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The value and error bar of each parameter of a custom model."""
        named = isinstance(self.record.model, CustomModel | SavedModel)
        return self.model.named_parameters(self.error_bars) if named else {}

    def savable(self) -> FitRecord:
        """Return the record with a custom model replaced by what it gave."""
        model = self.record.model
        if not isinstance(model, CustomModel):
            return self.record
        facts = (
            model.name,
            self.model.trace_preserving,
            self.model.nongauge_parameters,
            self.parameters,
        )
        root = element_deviations(self.model_error_bars, self.record.layout.size).T
        return replace(self.record, model=SavedModel(*facts, root))
