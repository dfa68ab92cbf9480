"""The result of a fit: its intervals, its variants and its files. Its bases hold the rest."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from qiskit_gst.analysis.derived import LINEAR_SAMPLES, Derived
from qiskit_gst.analysis.estimate_tables import EstimateTables
from qiskit_gst.analysis.leaky import LeakyDerived
from qiskit_gst.analysis.record import (
    ERROR_BAR_KINDS,
    ROBUST,
    FitRecord,
    decode_record,
    encode_record,
    matching_elements,
)
from qiskit_gst.analysis.support import NO_SHOTS
from qiskit_gst.assessment.error_bars import PROJECTIONS, ConfidenceRegion, sigmas
from qiskit_gst.assessment.gate_views import metric_intervals
from qiskit_gst.core.checks import Seed, fraction, one_of, random_generator, whole_number
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.estimation.bootstrap import bootstrap_samples
from qiskit_gst.estimation.fitter import LINEAR_ESTIMATORS, Fitter
from qiskit_gst.estimation.gauge_options import GaugeStage, as_gauge
from qiskit_gst.exceptions import GSTError, public, warn
from qiskit_gst.io.atomic import atomic_write, check_writable
from qiskit_gst.io.saved import load_json, save_json
from qiskit_gst.leakage.wording import LEFT_OUT

if TYPE_CHECKING:
    from qiskit.circuit import Instruction
    from qiskit_aer.noise import NoiseModel

# Results that are small, and so travel with a pickled estimate from a worker.
_CARRIED = (
    "metrics",
    "leakage",
    "goodness_of_fit",
    "spam_error",
    "caveats",
    "two_delta_logl",
    "diagnosis",
)


@public
class Estimate(EstimateTables, Serializable):
    """A fitted gate set, with its counts. ``fit`` and ``Estimate.load`` make one.

    Figures are computed on first use. Values with an error bar are ``uncertainties`` ufloats, or
    come with a ``_std`` column, and the bar is one standard deviation.
    """

    @classmethod
    def _from_record(cls, record: FitRecord, fitter: Fitter | None = None) -> Self:
        estimate = cls.__new__(cls)
        kind = Derived if record.leakage is None else LeakyDerived
        estimate._record, estimate._derived = record, kind(record, fitter)
        return estimate

    def __init__(self) -> None:
        raise GSTError("An Estimate comes from fit or from Estimate.load.")

    def evaluate(self, function: Callable[[GateSet], Any]) -> Any:
        """Return a real function of the gate set as a ufloat, or as an array of ufloats.

        The values of one call are correlated as the gate set makes them.
        """
        return self._quantity(function).ufloats()

    def interval(
        self, quantity: str | Callable[[GateSet], Any], *, level: float = 0.95, joint: bool = False
    ) -> Any:
        """Return a confidence interval.

        Those of a distance, and of an idle's angle, allow for the bias that noise gives a length,
        and are one-sided where it is not resolved.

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
            name = one_of(quantity, names, "metric")
            return metric_intervals(self.metrics, self._views, name, width)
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
        method = f"Hessian, {record.projection} projection"
        if record.samples is not None:
            method = f"{record.resampling} bootstrap of {len(record.samples)} samples"
        elif record.estimator in LINEAR_ESTIMATORS:
            method = f"non-parametric bootstrap of {LINEAR_SAMPLES} samples"
        widened = ", widened by the residuals and the robust fit, as the model fails"
        return method + widened * self._derived.widened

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
        self._refuse_robust("Bootstrap samples")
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

    def with_error_bars(self, kind: str) -> "Estimate":
        """Return the same estimate, with error bars that do or do not assume the model.

        Args:
            kind: ``"robust"``, the default of ``fit``, widens them if the model is rejected or a
                cause is detected. ``"model"`` never does, and takes the knobs from this very fit.
        """
        if one_of(kind, ERROR_BAR_KINDS, "kind of error bars") == "model":
            self._refuse_robust("Model-based error bars")
        return self._changed(error_bars=kind)

    def _refuse_robust(self, what: str) -> None:
        if self.estimator == ROBUST:
            raise GSTError(f"{what} need the estimator 'MLE', as the robust one has no likelihood.")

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
        other._derived.share_tests(self._derived)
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
