"""The result of a fit."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from uncertainties import UFloat

from qiskit_gst.analysis.derived import LINEAR_SAMPLES, Derived
from qiskit_gst.analysis.leaky import LeakyDerived
from qiskit_gst.analysis.quantities import ElementFunction, uncertain
from qiskit_gst.analysis.record import FitRecord, decode_record, encode_record, matching_elements
from qiskit_gst.analysis.support import NO_SHOTS, PERCENTAGES, may_be_percentages
from qiskit_gst.assessment import spam
from qiskit_gst.assessment.error_bars import PROJECTIONS, ConfidenceRegion, ErrorBars, sigmas
from qiskit_gst.assessment.findings import ranked
from qiskit_gst.assessment.gate_views import (
    GateView,
    eigenvalue_table,
    gate_views,
    rate_table,
)
from qiskit_gst.assessment.goodness import GoodnessOfFit
from qiskit_gst.assessment.lab_tables import LabTables
from qiskit_gst.assessment.wildcard import WildcardBudget, wildcard_budget
from qiskit_gst.core.checks import Seed, fraction, one_of, random_generator, whole_number
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.lazy import on_first_use
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.estimation.bootstrap import bootstrap_samples
from qiskit_gst.estimation.fitter import LINEAR_ESTIMATORS, Fitter
from qiskit_gst.estimation.gauge_options import Gauge, GaugeStage, as_gauge
from qiskit_gst.exceptions import GSTError, public, warn
from qiskit_gst.io.atomic import atomic_write, check_writable
from qiskit_gst.io.saved import load_json, save_json
from qiskit_gst.leakage.wording import LEFT_OUT, model_name

if TYPE_CHECKING:
    import pandas as pd
    from qiskit.circuit import Instruction
    from qiskit_aer.noise import NoiseModel

# Results that are small, and so travel with a pickled estimate from a worker.
_CARRIED = ("metrics", "leakage", "goodness_of_fit", "spam_error", "caveats", "two_delta_logl")


@public
class Estimate(Serializable):
    """A fitted gate set, with its counts. ``fit`` and ``Estimate.load`` make one.

    Figures are computed on first use. Values with an error bar are ``uncertainties`` ufloats, or
    come with a ``_std`` column, and the bar is one standard deviation.
    """

    _record: FitRecord
    _derived: Derived

    @classmethod
    def _from_record(cls, record: FitRecord, fitter: Fitter | None = None) -> Self:
        estimate = cls.__new__(cls)
        kind = Derived if record.leakage is None else LeakyDerived
        estimate._record, estimate._derived = record, kind(record, fitter)
        return estimate

    def __init__(self) -> None:
        raise GSTError("An Estimate comes from fit or from Estimate.load.")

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

    @cached_property
    def _misfits(self) -> tuple[str, ...]:
        test, found = self.goodness_of_fit, []
        if test.rejected:
            held = " with the fixed gates ideal" if self.fixed_gates else ""
            found.append(
                f"No Markovian gate set{held} explains these counts (N_sigma {test.n_sigma:.1f}). "
                "The error bars assume the model and understate the doubt: see the wildcard budget."
            )
        elif self._derived.support.verdict and self._derived.loses_to_tp:
            found.append(
                f"The model {self.model} fits significantly worse than TP (2ΔlogL is higher by "
                f"{self.two_delta_logl - test.two_delta_logl:.1f}). The error bars assume it."
            )
        return tuple(found)

    @cached_property
    @one_blas_thread()
    def _views(self) -> list[GateView]:
        return gate_views(self._record.layout, self._record.fit.elements, self._error_bars)

    @cached_property
    def _error_bars(self) -> ErrorBars:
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
        ``std``. With ``durations``, rates of rotation are also given as ``hz``.
        """
        table, support = self._lab.calibration(), self._derived.support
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
        return self._quantity(lambda found: spam.spam_error(found, self.target), True).ufloats()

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

    def evaluate(self, function: Callable[[GateSet], Any]) -> Any:
        """Return a real function of the gate set as a ufloat, or as an array of ufloats.

        The values of one call are correlated as the gate set makes them.
        """
        return self._quantity(function).ufloats()

    def interval(
        self, quantity: str | Callable[[GateSet], Any], *, level: float = 0.95, joint: bool = False
    ) -> Any:
        """Return a confidence interval.

        Args:
            quantity: A column of ``metrics``, which gives a table of ``lower`` and ``upper`` by
                gate, or a function of the gate set, which gives ``(lower, upper)``.
            level: The probability with which such an interval holds the truth.
            joint: Widen it to the shadow of the whole gate set's confidence region, so that all
                such intervals hold together.
        """
        width = sigmas(
            fraction(level, "level", closed=False), self.nongauge_parameters if joint else 1
        )
        if isinstance(quantity, str):
            names = [name for name in self.metrics if not name.endswith("_std")]
            value = self.metrics[one_of(quantity, names, "metric")]
            bar = width * self.metrics[f"{quantity}_std"]
            return (value - bar).to_frame("lower").assign(upper=value + bar)
        found = self._quantity(quantity)
        return (found.value - width * found.std)[()], (found.value + width * found.std)[()]

    def region(
        self, function: Callable[[GateSet], Any], *, level: float = 0.95
    ) -> ConfidenceRegion:
        """Return the joint confidence region of the values of a function of the gate set."""
        level, found = fraction(level, "level", closed=False), self._quantity(function)
        return ConfidenceRegion(found.value.ravel(), found.deviations.T @ found.deviations, level)

    @property
    def error_bar_method(self) -> str:
        """Where the error bars come from, in words."""
        record = self._record
        if not self._derived.support.has_shots:
            return "none, as there are no shots"
        if record.samples is not None:
            return f"{record.resampling} bootstrap of {len(record.samples)} samples"
        if record.estimator in LINEAR_ESTIMATORS:
            return f"non-parametric bootstrap of {LINEAR_SAMPLES} samples"
        return f"Hessian, {record.projection} projection"

    @one_blas_thread()
    def bootstrap(
        self,
        samples: int = 100,
        *,
        parametric: bool = True,
        seed: Seed = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> "Estimate":
        """Return the same estimate, with all its error bars taken from refits of resampled counts.

        Args:
            samples: The number of refits.
            parametric: Draw counts from the estimate. If False, draw from the observed frequencies.
            seed: Fixes the samples, with an executor or without.
            executor: Runs the refits.
            progress: Show a progress bar. Default: at a terminal.
        """
        if not self._derived.support.has_shots:
            raise GSTError(NO_SHOTS)
        count, rng = whole_number(samples, "samples", minimum=2), random_generator(seed)
        rows = bootstrap_samples(
            self._derived.fitter,
            self._record.fit,
            count,
            parametric=parametric,
            rng=rng,
            executor=executor,
            progress=progress,
        )
        return self._changed(
            samples=rows, resampling="parametric" if parametric else "non-parametric"
        )

    def with_projection(self, projection: str) -> "Estimate":
        """Return the same estimate, with Hessian error bars that leave out the gauge another way.

        Args:
            projection: ``"gauge"`` follows the reported gauge, and is the default of ``fit``.
                The paper's others are ``"orthogonal"``, ``"minimal"`` (the least sum of the
                elements' error bars) and ``"intrinsic"`` (gates and SPAM weighted by their own).
        """
        one_of(projection, PROJECTIONS, "projection")
        if self._derived.fitter.estimator in LINEAR_ESTIMATORS:
            raise GSTError(f"The error bars of {self.estimator} do not come from the Hessian.")
        return self._changed(samples=None, resampling=None, projection=projection)

    @one_blas_thread()
    def with_gauge(
        self,
        gauge: str | GaugeStage | Iterable[GaugeStage] | None = "default",
        *,
        reference: GateSet | None = None,
    ) -> "Estimate":
        """Return the same fit in another gauge. The arguments are those of ``fit``."""
        record, layout, gauge = self._record, self._record.layout, as_gauge(gauge)
        towards = (
            layout.ideal if reference is None else matching_elements(layout, reference, "reference")
        )
        fix = replace(self._derived.fitter, gauge=gauge, reference=towards).fix_gauge
        samples = None if record.samples is None else np.array([fix(row) for row in record.samples])
        moved = replace(record.fit, elements=fix(record.fit.elements))
        return self._changed(gauge=gauge, reference=reference, fit=moved, samples=samples)

    def _changed(self, **changes: Any) -> "Estimate":
        other = self._from_record(replace(self._record, **changes))
        for name in {"problem", "violation"} & vars(self._derived).keys():
            setattr(other._derived, name, getattr(self._derived, name))
        return other

    def to_noise_model(
        self, *, physical_qubits: Iterable[int] | None = None, preparation: str | None = None
    ) -> "NoiseModel":
        """Return an Aer noise model with the errors of the gates, preparation and readout.

        On one qubit, it applies to ordinary circuits of the measured gates. On two, every error
        is a two-qubit channel, so build the circuits from :meth:`noise_layers`.

        Args:
            physical_qubits: Where the errors apply. Default: any one qubit, or the pair (0, 1).
            preparation: Aer starts in state 0. ``"absorbed"``, the default on one qubit, uses
                the gauge in which the estimate does too. ``"layer"``, the only choice on two,
                puts the error on the first of :meth:`noise_layers`.
        """
        from qiskit_gst.io.aer_export import to_noise_model  # Aer is slow to import.

        if self._record.leakage is not None:
            warn(LEFT_OUT)
        return to_noise_model(self._on_target_levels, self.target, physical_qubits, preparation)

    def noise_layers(self) -> "dict[str, Instruction]":
        """Return the labelled gates to which :meth:`to_noise_model` attaches its errors.

        There is one for each gate. Begin a circuit with that of the preparation, ``"rho"``, and
        put that of the measurement, ``"M"``, just before measuring.
        """
        from qiskit_gst.io.aer_export import noise_layers

        return noise_layers(self.target)

    def report(self, path: str | PathLike[str]) -> None:
        """Write a self-contained HTML report, which opens with the verdict."""
        from qiskit_gst.report.page import report_page  # matplotlib is slow to import.

        atomic_write(check_writable(path), report_page(self))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the estimate and its counts as versioned JSON. A failure spares an old file."""
        save_json(path, "Estimate", self.__json_encode__())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read what :meth:`save` wrote, in this or any earlier version."""
        return load_json(path, "Estimate", cls.__json_decode__)

    @one_blas_thread()
    def _encode(self) -> dict[str, Any]:
        return encode_record(self._derived.savable())

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        return cls._from_record(decode_record(value))

    def __reduce__(self) -> tuple[Any, ...]:
        cache = vars(self).get("_cache", {})
        carried = {name: cache[name] for name in _CARRIED if name in cache}
        return type(self).__json_decode__, (self.__json_encode__(),), {"_cache": carried}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Format 1 carried figures that a user could have changed. They are computed again.
        vars(self)["_cache"] = dict(state.get("_cache", {}))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __str__(self) -> str:
        from qiskit_gst.report.summary import as_text, summarize

        return as_text(summarize(self))

    def _repr_html_(self) -> str:
        from qiskit_gst.report.html import render
        from qiskit_gst.report.summary import summarize

        return render("summary.html", summary=summarize(self))

    def __repr__(self) -> str:
        gates = ", ".join(self.target.gates)
        return f"<Estimate: {self.model} model of {gates}, from {len(self.dataset)} circuits>"


def derived(estimate: Estimate) -> Derived:
    """Return the objects behind an estimate, for the other files of this package."""
    return estimate._derived
