"""The objects behind an ``Estimate`` that was fitted with leakage.

Its record holds the qubits' gate set where nothing leaks, so all that speaks of the qubits alone
works as for any estimate. The three-level fit lies beside it, in ``record.leakage``.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qiskit_gst.analysis.derived import Derived
from qiskit_gst.analysis.fitted_model import FittedModel
from qiskit_gst.analysis.quantities import ElementFunction
from qiskit_gst.analysis.record import FitRecord
from qiskit_gst.analysis.support import NoErrorBars, Support, is_responsive
from qiskit_gst.assessment.error_bars import ErrorBars, HessianErrorBars
from qiskit_gst.assessment.gate_views import GateView
from qiskit_gst.assessment.goodness import Violation
from qiskit_gst.core.basis import Array
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.estimation.fitter import Fit, Fitter
from qiskit_gst.estimation.linear import Inversion
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.exceptions import GSTError
from qiskit_gst.leakage.leak_tables import counting_leakage, depth_table, leakage_table
from qiskit_gst.leakage.options import without_twos
from qiskit_gst.leakage.uncertainty import LeakyUncertainty, qubit_error_bars
from qiskit_gst.leakage.wording import assumption_text, growth_text

_REFUSAL = (
    "This is not available for a fit of leakage, which sets its own gauge and error bars and "
    "tests only its own model."
)


class LeakyDerived(Derived):
    """Lazy views of a ``FitRecord`` with leakage."""

    def __init__(self, record: FitRecord, fitter: Fitter | None = None) -> None:
        super().__init__(record)
        assert record.leakage is not None
        self.leaky = record.leakage
        if fitter is not None:
            self.qubit_fitter = fitter

    def adopt(self, spread: LeakyUncertainty) -> None:
        """Take over what the fit has already computed."""
        if not self.qubit_fitter.problem.holds_probabilities:
            self.spread, self.problem = spread, spread.problem

    @cached_property
    def problem(self) -> Problem:
        """The counts, compiled on three levels."""
        return Problem.build(self.record.dataset, self.leaky.model.layout)

    @cached_property
    def qubit_fitter(self) -> Fitter:
        """A fitter of the qubits alone, which tells what the circuits can see of them."""
        layout = self.record.layout
        merged = Problem.build(without_twos(self.record.dataset), layout)
        return Fitter(merged, self.leaky.model.qubits, "MLE", "default", layout.ideal)

    @cached_property
    def fitter(self) -> Fitter:
        """Refused."""
        raise GSTError(_REFUSAL)

    @cached_property
    def tp_fitter(self) -> Fitter:
        """Refused."""
        raise GSTError(_REFUSAL)

    @cached_property
    def tp_fit(self) -> Fit:
        """Refused."""
        raise GSTError(_REFUSAL)

    @cached_property
    def spread(self) -> LeakyUncertainty:
        """The fit's information and error bars."""
        return LeakyUncertainty(self.leaky, self.problem)

    @cached_property
    def violation(self) -> Violation:
        """The tests of the leakage model."""
        return self.spread.violation

    @cached_property
    def support(self) -> Support:
        """What the counts support."""
        fitter = self.qubit_fitter
        return Support(
            converged=bool(self.leaky.converged),
            has_shots=not self.problem.holds_probabilities,
            responsive=is_responsive(fitter.problem, fitter.inversion),
        )

    @cached_property
    def model(self) -> "_LeakyFacts":
        """What the model says of its own fit."""
        return _LeakyFacts(self)

    @cached_property
    def two_delta_logl(self) -> float:
        """2ΔlogL of the three-level estimate."""
        return self.problem.two_delta_logl(self.leaky.elements)

    @property
    def widened(self) -> bool:
        """Whether the error bars allow for a model that fails."""
        return self.record.error_bars == "robust" and self.verdict.rejected

    @property
    def robust(self) -> None:
        """There is no robust fit of leakage."""
        return None

    def share_tests(self, other: Derived) -> None:
        """Take what has been computed for the same fit."""
        if isinstance(other, LeakyDerived) and other.leaky is self.leaky:
            self.spread, self.problem = other.spread, other.problem

    @cached_property
    def error_bars(self) -> ErrorBars:
        """The scatter of the qubits' elements."""
        if isinstance(bars := self.level_error_bars, HessianErrorBars):
            return qubit_error_bars(self.leaky.model.layout, bars)
        return NoErrorBars(self.record.fit.elements)

    @cached_property
    def level_error_bars(self) -> ErrorBars:
        """The scatter of the three-level elements."""
        if self.problem.holds_probabilities:
            return NoErrorBars(self.leaky.elements)
        return self.spread.widened_error_bars if self.widened else self.spread.error_bars

    @property
    def gate_set(self) -> GateSet:
        """The three-level estimate."""
        return self.leaky.model.layout.unpack(self.leaky.elements)

    def element_std(self) -> GateSet:
        """Return the error bar on each element of ``gate_set``."""
        layout, scatter = self.leaky.model.layout, self.level_error_bars
        assert isinstance(scatter, HessianErrorBars)
        span, (gates, states, effects) = layout.levels.span, layout.split(scatter.root.T)
        bars = dict.fromkeys(layout.target.gates, np.zeros((span.shape[1],) * 2))
        for name, gate in zip(layout.free_gates, gates.swapaxes(0, 1), strict=True):
            bars[name] = np.linalg.norm(span.T @ gate @ span, axis=0)
        states, effects = (np.linalg.norm(part @ span, axis=0) for part in (states, effects))
        return GateSet(
            bars,
            dict(zip(layout.target.preparations, states, strict=True)),
            {
                name: dict(zip(layout.outcomes[name], effects[rows], strict=True))
                for name, rows in layout.effect_rows.items()
            },
        )

    def metrics(self, views: list[GateView]) -> pd.DataFrame:
        """Return a row of metrics for each gate, which count leakage as error."""
        own, bars = super().metrics(views), self.level_error_bars
        return counting_leakage(own, views, self.leaky, bars, self.model.unseen)

    def quantity(self, function: Callable[[GateSet], Any], spam: bool) -> ElementFunction:
        """Return a function of the three-level gate set or, with ``spam``, of the qubits' SPAM."""
        if spam:
            return super().quantity(function, spam)
        layout, elements = self.leaky.model.layout, self.leaky.elements
        return ElementFunction(function, layout, elements, slice(None), self.level_error_bars)

    def leakage(self) -> pd.DataFrame:
        """Return the table of leakage and seepage."""
        spread = None if self.support.missing else self.spread
        table = leakage_table(self.leaky, self.level_error_bars, spread)
        table.attrs["model"] = "incoherent" if self.leaky.model.phases is None else "coherent"
        table.attrs["assumption"] = assumption_text(self.leaky)
        table.attrs["growth"] = growth_text(self.leakage_by_depth())
        return table

    def leakage_by_depth(self) -> pd.DataFrame:
        """Return the leaked population, and the share of readings with a 2, at each depth."""
        return depth_table(self.leaky, self.problem)


class _LeakyFacts:
    """The ``ModelFacts`` of a leakage model."""

    trace_preserving = True

    def __init__(self, derived: LeakyDerived) -> None:
        self._derived = derived

    @cached_property
    def nongauge_parameters(self) -> int:
        """The parameters, less the qubits' gauge and the ways to mix it with the leaked levels."""
        return self._derived.leaky.model.nongauge_parameters

    @property
    def free_parameters(self) -> float:
        """The parameters that no prior and no active constraint holds."""
        return self._derived.spread.free_parameters

    @property
    def root(self) -> Array:
        """A root of the covariance of the qubits' elements."""
        derived = self._derived
        return qubit_error_bars(derived.leaky.model.layout, derived.spread.error_bars).root

    @cached_property
    def unseen(self) -> Array:
        """The changes of the qubits' elements that no circuit would notice."""
        derived = self._derived
        if isinstance(derived.qubit_fitter.inversion, Inversion):
            return np.zeros((derived.record.layout.size, 0))
        return FittedModel(derived.qubit_fitter, derived.record.fit, "gauge").unseen

    def named_parameters(self, error_bars: ErrorBars) -> dict[str, tuple[float, float]]:
        """Return nothing, as the model is not a custom one."""
        return {}
