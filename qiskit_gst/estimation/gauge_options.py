"""How the gauge is to be chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from numbers import Real
from typing import Any, Self, TypeAlias

from qiskit_gst.core.checks import instance, one_of
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.exceptions import GSTError, public


@public
@dataclass(frozen=True, kw_only=True)
class GaugeStage(Serializable):
    """One gauge optimisation: a weighted distance to the reference, minimised over a group.

    Only the part of the group that keeps the estimate in its model, and the fixed gates exact, is
    searched.

    Attributes:
        group: ``"full"``, ``"TP"``, ``"unitary"``, or ``"SPAM"`` for diag(α, β, ..., β).
        objective: ``"frobenius"`` (squared), ``"trace"``, ``"diamond"``, or, for the unitary group
            only, ``"fidelity"``. With ``"diamond"``, SPAM is judged by trace distance.
        gate_weights: One weight for every gate, or weights by name where the default is 1.
        spam_weight: The same for states and effects, by the preparation's or measurement's name.
    """

    group: str = "full"
    objective: str = "frobenius"
    gate_weights: float | Mapping[str, float] = field(default=1.0, hash=False)
    spam_weight: float | Mapping[str, float] = field(default=1.0, hash=False)

    def __post_init__(self) -> None:
        one_of(self.group, ("full", "TP", "unitary", "SPAM"), "gauge group")
        one_of(self.objective, ("frobenius", "trace", "diamond", "fidelity"), "gauge objective")
        if self.objective == "fidelity" and self.group != "unitary":
            raise GSTError(
                "The fidelity objective needs group='unitary': other gauge changes can raise a "
                "fidelity above 1."
            )
        for name in ("gate_weights", "spam_weight"):
            given = getattr(self, name)
            if isinstance(given, Mapping):
                object.__setattr__(self, name, {key: _weight(v) for key, v in given.items()})
            else:
                object.__setattr__(self, name, _weight(given))

    def _encode(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        return cls(**{key: item for key, item in value.items() if key != "format_version"})


Gauge: TypeAlias = str | tuple[GaugeStage, ...]

GAUGE_NAMES = ("default", "three-stage", "none")
_RELATIVE = "relative to "


def as_gauge(gauge: Any) -> Gauge:
    """Accept a gauge's name, None for no optimisation, a stage, or a list of stages."""
    if gauge is None:
        return "none"
    if not isinstance(gauge, GaugeStage | list | tuple):
        if reference_gate(gauge):
            return str(gauge)
        return one_of(gauge, (*GAUGE_NAMES, f"{_RELATIVE}GATE"), "gauge")
    stages = (gauge,) if isinstance(gauge, GaugeStage) else tuple(gauge)
    for stage in stages:
        instance(stage, GaugeStage, "Each stage of a gauge")
    return stages or "none"


def reference_gate(gauge: Any) -> str | None:
    """Return the gate that a gauge such as ``"relative to sx"`` names."""
    named = isinstance(gauge, str) and gauge.startswith(_RELATIVE)
    return gauge.removeprefix(_RELATIVE) or None if named else None


def _weight(value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) < inf):
        raise GSTError(f"A gauge weight must be a finite number, not negative, but got {value!r}.")
    return float(value)
