"""The second of the three parts of ``Estimate``: the errors, with their error bars."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from uncertainties import UFloat

from qiskit_gst.analysis.estimate_facts import EstimateFacts
from qiskit_gst.analysis.leaky import LeakyDerived
from qiskit_gst.analysis.quantities import ElementFunction, uncertain
from qiskit_gst.analysis.support import NO_SHOTS
from qiskit_gst.assessment import spam
from qiskit_gst.assessment.error_bars import ErrorBars
from qiskit_gst.assessment.findings import ranked
from qiskit_gst.assessment.gate_views import (
    GateView,
    eigenvalue_table,
    gate_views,
    rate_table,
)
from qiskit_gst.assessment.lab_tables import LabTables
from qiskit_gst.core.checks import one_of
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.lazy import on_first_use
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.exceptions import GSTError, warn

if TYPE_CHECKING:
    import pandas as pd


class EstimateTables(EstimateFacts):
    """The errors of the gates and of SPAM."""

    @cached_property
    @one_blas_thread()
    def _views(self) -> list[GateView]:
        return gate_views(self._record.layout, self._record.fit.elements, self._error_bars)

    @cached_property
    @one_blas_thread()
    def _error_bars(self) -> ErrorBars:
        self._derived.work_ahead()
        # `fit` has already warned of the other caveats.
        for caveat in self._misfits:
            warn(caveat)
        return self._derived.error_bars

    @property
    def _lab(self) -> LabTables:
        _ = self._error_bars
        return self._derived.lab

    @on_first_use
    def metrics(self) -> "pd.DataFrame":
        """A row for each gate or reset. ``attrs`` lists the columns that are free of gauge."""
        return self._derived.metrics(self._views)

    @on_first_use
    def instrument_metrics(self) -> "pd.DataFrame":
        """A row for each mid-circuit measurement and reset. NaN marks what does not apply."""
        return self._derived.instrument_metrics

    @on_first_use
    def error_generators(self) -> "pd.DataFrame":
        """The rates of L in G = expm(L) @ ideal, by gate, kind (H, S, C or A) and Pauli label."""
        return rate_table(self._views)

    @on_first_use
    def eigenvalues(self) -> "pd.DataFrame":
        """The eigenvalues of each gate, which are free of gauge."""
        return eigenvalue_table(self._views)

    @on_first_use
    def findings(self) -> "pd.DataFrame":
        """The significant errors, largest first, with a sentence for each in ``text``.

        If the counts support none, it is empty and ``attrs["missing"]`` says why.
        """
        missing = self._derived.support.missing
        table = ranked([]) if missing else self._lab.findings()
        table.attrs["missing"] = missing
        return table

    @on_first_use
    def calibration(self) -> "pd.DataFrame":
        """Every knob by (gate, knob), in radians: ``value``, ``std``, ``relative_to``, ``text``.

        Each is free of gauge to first order. One that the counts do not determine has an infinite
        ``std``. With ``durations``, rates of rotation are also given as ``hz``. If the model fails,
        the values are those of the robust fit, as ``attrs["fit"]`` says.
        """
        table, support = self._lab.calibration(), self._derived.support
        table.attrs["fit"] = "plain" if self._derived.robust is None else "robust"
        if not support.missing:
            return table
        bars = [name for name in table if name.endswith("std")]
        return table.assign(
            text=support.missing, **dict.fromkeys(bars, np.inf if support.has_shots else np.nan)
        )

    @on_first_use
    def invariant_rates(self) -> "pd.DataFrame":
        """The first-order gauge-invariant error rates: ``kind``, ``gates``, ``value``, ``std``."""
        return self._lab.invariant_rates()

    @on_first_use
    def assignment_errors(self) -> "pd.DataFrame":
        """``p1_given_0`` and ``p0_given_1`` of each qubit. They are free of gauge."""
        return self._lab.assignment_errors()

    @on_first_use
    def coherence_times(self) -> "pd.DataFrame":
        """T1 and T2 in seconds, as seen during each gate. It is empty without ``durations``."""
        return self._lab.coherence_times()

    @on_first_use
    def _infidelity_ranges(self) -> "pd.DataFrame":
        return self._lab.infidelity_ranges()

    @on_first_use
    def leakage(self) -> "pd.DataFrame | None":
        """Each gate's ``leakage`` L1 and ``seepage`` L2, or None if leakage was not fitted.

        A pair has them for each qubit too, as in ``leakage_0``. Each has a ``_std`` and a
        ``_determined`` column. ``attrs["assumption"]`` says how the leaked level is taken to read.
        """
        if not isinstance(self._derived, LeakyDerived):
            return None
        _ = self._views  # Warns if the model is rejected.
        return self._derived.leakage()

    @on_first_use
    def leakage_by_depth(self) -> "pd.DataFrame | None":
        """The fit's ``leaked`` population at each depth, or None if leakage was not fitted.

        With three outcomes, also the ``predicted`` and ``observed`` shares of readings with a 2.
        """
        leaky = self._derived
        return leaky.leakage_by_depth() if isinstance(leaky, LeakyDerived) else None

    @on_first_use
    def element_std(self) -> GateSet:
        """The error bar on each element of ``gate_set``, in the same shape."""
        if isinstance(self._derived, LeakyDerived) and self._derived.support.has_shots:
            return self._derived.element_std()
        return self._std_on_target_levels

    @on_first_use
    def _std_on_target_levels(self) -> GateSet:
        if not self._derived.support.has_shots:
            raise GSTError(NO_SHOTS)
        layout = self._record.layout
        bars = layout.unpack(np.linalg.norm(self._derived.element_deviations(), axis=0))
        zero = np.zeros((layout.width,) * 2)
        exact: dict[str, Any] = dict.fromkeys(layout.fixed_gates, zero)
        exact |= {k: dict.fromkeys(v, zero) for k, v in bars.instruments.items() if k in exact}
        return GateSet(
            {**bars.gates, **bars.instruments, **exact}, bars.preparations, bars.measurements
        )

    @on_first_use
    def parameters(self) -> dict[str, UFloat]:
        """The parameters of a ``CustomModel``, by name. Other models give none."""
        return {name: uncertain(*pair) for name, pair in self._derived.parameters.items()}

    @on_first_use
    def spam_error(self) -> UFloat:
        """One minus the probability of the empty sequence's ideal outcome. It is free of gauge."""
        return self._derived.spam_error()

    def state_fidelity(self, preparation: str | None = None) -> UFloat:
        """Return the fidelity of a prepared state, by default the first."""
        states = self.target.preparations
        name = one_of(preparation or next(iter(states)), states, "preparation")
        return self._quantity(
            lambda found: spam.state_fidelity(found.preparations[name], states[name]), True
        ).ufloats()

    def readout_matrix(self, measurement: str | None = None) -> "pd.DataFrame":
        """Return P(outcome | state): a row for each outcome, a column for each ideal outcome."""
        import pandas as pd

        known = self.target.measurements
        name = one_of(measurement or next(iter(known)), known, "measurement")

        def effects(gate_set: GateSet) -> Any:
            return np.array(list(gate_set.measurements[name].values()))

        matrix = self._quantity(
            lambda g: spam.readout_matrix(effects(g), effects(self.target)), True
        )
        table = pd.DataFrame(matrix.ufloats(), index=list(known[name]), columns=list(known[name]))
        return table.rename_axis(index="outcome", columns="state")

    @one_blas_thread()
    def _quantity(self, function: Callable[[GateSet], Any], spam: bool = False) -> ElementFunction:
        return self._derived.quantity(function, spam)
