"""What an ``Estimate`` stores, and its saved form. Everything else is derived from this."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, isfinite
from numbers import Real
from typing import Any

import numpy as np

from qiskit_gst._version import __version__
from qiskit_gst.assessment.error_bars import PROJECTIONS
from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import instance, one_of
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.timed import decode_dataset
from qiskit_gst.estimation.fitter import ESTIMATORS, Fit
from qiskit_gst.estimation.gauge_options import Gauge, GaugeStage, as_gauge
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.layout import Layout
from qiskit_gst.leakage.model import LeakyFit
from qiskit_gst.models.catalog import AnyModel, Model

ROBUST = "robust"
ESTIMATOR_NAMES = (*ESTIMATORS, ROBUST)
ERROR_BAR_KINDS = ("robust", "model")
_PLAIN_FIELDS: dict[str, Any] = {
    "qiskit_gst_version": str,
    "converged": bool,
    "frame_pinned": bool,
    "doubts": list,
    "resampling": str | None,
}


@dataclass(frozen=True, eq=False)
class SavedModel:
    """What remains of a ``CustomModel`` in a file, which cannot hold its function.

    Attributes:
        name: The model's name.
        trace_preserving: Whether it preserves trace.
        nongauge_parameters: Its number of non-gauge parameters.
        parameters: The value and the error bar of each parameter.
        root: The root of the elements' covariance.
    """

    name: str
    trace_preserving: bool
    nongauge_parameters: int
    parameters: dict[str, tuple[float, float]]
    root: Array

    @property
    def free_parameters(self) -> float:
        """The non-gauge parameters, since it is not known which bounds were active."""
        return self.nongauge_parameters

    def named_parameters(self, error_bars: object) -> dict[str, tuple[float, float]]:
        """Return the parameters, with the error bars that were saved."""
        return self.parameters


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The inputs and the outputs of a fit.

    Attributes:
        doubts: What the fit warned of.
        samples: Bootstrap refits, as rows. If there are none, error bars come from the Hessian.
        resampling: How the samples were drawn.
        projection: How the gauge is projected out of the Hessian.
        version: The version of the package that made the fit.
        durations: The seconds that each gate takes, where they are known.
        leakage: The three-level fit, if there is one. ``fit`` is then the qubits' part of it.
        error_bars: One of ``ERROR_BAR_KINDS``.
        compound_gates: Those known to have been played as a delay, or as several instructions.
    """

    dataset: Dataset
    layout: Layout
    model: AnyModel | SavedModel
    estimator: str
    gauge: Gauge
    reference: GateSet | None
    fit: Fit
    doubts: tuple[str, ...] = ()
    samples: Array | None = None
    resampling: str | None = None
    projection: str = "gauge"
    version: str = __version__
    durations: dict[str, float] | None = None
    leakage: LeakyFit | None = None
    error_bars: str = "robust"
    compound_gates: tuple[str, ...] = ()


def base_estimator(name: str) -> str:
    """Return the estimator that a ``Fitter`` runs. The robust one starts from the likelihood's."""
    return "MLE" if name == ROBUST else name


def matching_elements(layout: Layout, gate_set: GateSet, name: str) -> Array:
    """Return the elements of a user's gate set, which must have the target's names and shape."""
    instance(gate_set, GateSet, name)
    try:
        if gate_set.dimension == layout.dimension:
            return layout.pack(gate_set)
    except KeyError as error:
        raise GSTError(f"{name} lacks {error}, which the target has.") from error
    raise GSTError(f"{name} has dimension {gate_set.dimension}, and the target {layout.dimension}.")


def checked_durations(durations: Any, target: GateSet) -> dict[str, float] | None:
    """Return the seconds that some of the target's gates take."""
    if durations is None:
        return None
    instance(durations, Mapping, "durations")
    for name, seconds in durations.items():
        one_of(name, target.gates, "gate in durations:")
        if isinstance(seconds, bool) or not (isinstance(seconds, Real) and 0 <= float(seconds) < 1):
            raise GSTError(
                f"The duration of {name!r} must be in seconds, below 1, not {seconds!r}."
            )
    return {name: float(seconds) for name, seconds in durations.items()}


def encode_record(record: FitRecord) -> dict[str, Any]:
    """Return the record as plain JSON values. Its model must not be a ``CustomModel``."""
    layout, fit, model, gauge = record.layout, record.fit, record.model, record.gauge

    def gate_set(elements: Array | None) -> Any:
        return None if elements is None else layout.unpack(elements).__json_encode__()

    custom = None
    if not isinstance(model, Model):
        fields = vars(model)
        # JSON has no infinity, which is the error bar of a redundant parameter.
        pairs = {k: [v, s if isfinite(s) else None] for k, (v, s) in fields["parameters"].items()}
        custom = {**fields, "parameters": pairs, "root": np.nan_to_num(fields["root"]).tolist()}
    return {
        "qiskit_gst_version": record.version,
        "model": model.__json_encode__() if isinstance(model, Model) else None,
        "custom_model": custom,
        "estimator": record.estimator,
        "gauge": gauge if isinstance(gauge, str) else [stage.__json_encode__() for stage in gauge],
        "reference": None if record.reference is None else record.reference.__json_encode__(),
        "fixed_gates": list(layout.fixed_gates),
        "converged": bool(fit.converged),
        "doubts": list(record.doubts),
        "frame_pinned": bool(fit.pinned),
        "target": layout.target.__json_encode__(),
        "gate_set": gate_set(fit.elements),
        "tp_gate_set": gate_set(fit.tp_elements),
        "durations": record.durations and dict(record.durations),
        "leakage": record.leakage and record.leakage.encode(),
        "error_bars": record.error_bars,
        **({"compound_gates": list(record.compound_gates)} if record.compound_gates else {}),
        "projection": record.projection,
        "resampling": record.resampling,
        "samples": None if record.samples is None else record.samples.tolist(),
        # Rows of "samples" and of "root" follow this order, whatever a JSON tool does to the keys.
        "order": [list(layout.target.gates), list(layout.target.preparations), _pairs(layout)],
        "dataset": record.dataset.__json_encode__(),
    }


def _pairs(layout: Layout) -> list[Any]:
    return [[name, list(outcomes)] for name, outcomes in layout.outcomes.items()]


def decode_record(value: dict[str, Any]) -> FitRecord:
    """Invert ``encode_record``."""
    saved, (gates, preparations, measurements) = (
        GateSet.__json_decode__(value["target"]),
        value["order"],
    )
    target = GateSet(
        {name: saved.instruments.get(name, saved.gates[name]) for name in gates},
        {name: saved.preparations[name] for name in preparations},
        {m: {k: saved.measurements[m][k] for k in outcomes} for m, outcomes in measurements},
    )
    layout = Layout(target, value["fixed_gates"])
    if value["format_version"] == 1:
        value = value | {"leakage": None, "durations": None, "error_bars": "robust"}
    for key, kind in _PLAIN_FIELDS.items():
        if not isinstance(value[key], kind):
            raise GSTError(f"The saved Estimate is damaged: its {key} is {value[key]!r:.40}.")

    def elements(key: str) -> Array:
        return matching_elements(layout, GateSet.__json_decode__(value[key]), f"The saved {key}")

    model: Model | SavedModel
    if custom := value["custom_model"]:
        root = np.array(custom["root"], dtype=float).reshape(layout.size, -1)
        pairs = {k: (v, inf if s is None else s) for k, (v, s) in custom["parameters"].items()}
        model = SavedModel(**{**custom, "parameters": pairs, "root": root})
    else:
        model = Model.__json_decode__(value["model"])
    gauge, samples = value["gauge"], value["samples"]
    tp_elements = elements("tp_gate_set") if value["tp_gate_set"] else None
    return FitRecord(
        decode_dataset(value["dataset"]),
        layout,
        model,
        one_of(value["estimator"], ESTIMATOR_NAMES, "estimator"),
        as_gauge(
            gauge if isinstance(gauge, str) else [GaugeStage.__json_decode__(s) for s in gauge]
        ),
        value["reference"] and GateSet.__json_decode__(value["reference"]),
        Fit(elements("gate_set"), value["converged"], tp_elements, value["frame_pinned"]),
        tuple(map(str, value["doubts"])),
        None if samples is None else np.array(samples, dtype=float).reshape(-1, layout.size),
        value["resampling"],
        one_of(value["projection"], PROJECTIONS, "projection"),
        value["qiskit_gst_version"],
        checked_durations(value["durations"], target),
        None if value["leakage"] is None else LeakyFit.decode(value["leakage"], layout, model),
        one_of(value["error_bars"], ERROR_BAR_KINDS, "kind of error bars"),
        tuple(map(str, value.get("compound_gates", ()))),
    )
