"""The built-in models, by name, and their combination gate by gate."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Self, TypeAlias

import numpy as np

from qiskit_gst.core.checks import instance, listing, one_of
from qiskit_gst.core.instruments import is_reset
from qiskit_gst.core.lazy import remembered
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.forward.layout import Layout
from qiskit_gst.models.blocks import Block, GeneratorBlock, LinearBlock
from qiskit_gst.models.custom import CustomBlock, CustomModel
from qiskit_gst.models.space import ParameterSpace

# Whether each model of free elements preserves trace, and whether it is positive.
_LINEAR = {"full": (False, False), "CP": (False, True), "TP": (True, False), "CPTP": (True, True)}
_SHARED = "shared-depolarizing"
# Each model, and those that lie directly inside it.
_CONTAINS = {
    "full": ("TP", "CP"),
    "CP": ("CPTP",),
    "TP": ("CPTP",),
    "CPTP": ("Lindblad",),
    "Lindblad": ("H+S",),
    "H+S": ("unitary", "depolarizing"),
    "unitary": ("ideal",),
    "depolarizing": (_SHARED,),
    _SHARED: ("ideal",),
}
MODEL_NAMES = tuple(_CONTAINS)


@public
@dataclass(frozen=True)
class Model(Serializable):
    """A choice of built-in model for each gate and for SPAM.

    Attributes:
        default: The model of every gate that ``gates`` does not name. Measurements and resets
            have no error generator, so in the models inside CPTP they are ``"CPTP"``.
        gates: A model for some gates, by name. Gates given ``"shared-depolarizing"`` share a rate.
        spam: ``"full"``, ``"CP"``, ``"TP"``, ``"CPTP"`` or ``"ideal"``. By default it follows
            ``default``, and is ``"CPTP"`` for the models inside CPTP.
    """

    default: str = "CPTP"
    gates: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    spam: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        instance(self.gates, Mapping, "gates")
        object.__setattr__(self, "gates", MappingProxyType(dict(self.gates)))
        for name in (self.default, *self.gates.values()):
            one_of(name, MODEL_NAMES, "model")
        if self.spam is not None:
            one_of(self.spam, [*_LINEAR, "ideal"], "SPAM model")

    @property
    def name(self) -> str:
        """What results call the model."""
        extras = [f"{gate}: {model}" for gate, model in sorted(self.gates.items())]
        extras += [f"SPAM: {self.spam}"] if self.spam else []
        return f"{self.default} ({', '.join(extras)})" if extras else self.default

    def __hash__(self) -> int:
        return hash((self.default, frozenset(self.gates.items()), self.spam))

    def __getstate__(self) -> dict[str, Any]:
        return self._encode()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, gates=MappingProxyType(state["gates"]))

    def __repr__(self) -> str:
        return f"Model(default={self.default!r}, gates={dict(self.gates)}, spam={self.spam!r})"

    def _encode(self) -> dict[str, Any]:
        return {"default": self.default, "gates": dict(self.gates), "spam": self.spam}

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        return cls(value["default"], gates=value["gates"], spam=value["spam"])


AnyModel: TypeAlias = Model | CustomModel


def as_model(model: Any) -> AnyModel:
    """Accept a model, a model's name, or a mapping from gate names to models' names."""
    if isinstance(model, Model | CustomModel):
        return model
    return Model(gates=model) if isinstance(model, Mapping) else Model(model)


def parameter_space(model: AnyModel, layout: Layout) -> ParameterSpace:
    """Bind a model to a target."""
    if isinstance(model, CustomModel):
        return ParameterSpace(layout, [CustomBlock(model, layout)])
    return _built_in_space(layout, model)


@remembered(4)
def _built_in_space(layout: Layout, model: Model) -> ParameterSpace:
    for gate in model.gates:
        if one_of(gate, layout.target.gates, "gate in the model:") in layout.fixed_gates:
            raise GSTError(f"Gate {gate!r} is fixed, so it cannot also have a model.")
        if model.gates[gate] not in _LINEAR and _collapses(layout, gate):
            raise GSTError(
                f"The model {model.gates[gate]!r} adds errors to a unitary, and {gate!r} measures "
                f"or resets. Choose from {listing(_LINEAR)} for it."
            )
    *kinds, spam = _kinds(model, layout)
    places, ideal = layout.split(np.arange(layout.size)), layout.split(layout.ideal)

    def linear(kind: str, what: str, part: int, rows: int | range) -> LinearBlock:
        preserving, positive = _LINEAR[kind]
        own = places[part][rows].ravel(), ideal[part][rows]
        return LinearBlock(what, *own, trace_preserving=preserving, positive=positive)

    def generated(kind: str, gates: list[int]) -> GeneratorBlock:
        return GeneratorBlock(kind, places[0][gates].ravel(), ideal[0][gates])

    blocks: list[Block] = []
    for name, kind in zip(layout.free_gates, kinds, strict=True):
        slots = layout.gate_slots[name]
        if name in layout.target.instruments:
            blocks.append(linear(kind, "instrument", 0, slots))
        elif kind in _LINEAR:
            blocks.append(linear(kind, "gate", 0, slots.start))
        elif kind != _SHARED:
            blocks.append(generated(kind, [slots.start]))
    if shared := [k for k, kind in enumerate(kinds) if kind == _SHARED]:
        blocks.append(generated("depolarizing", shared))
    if spam != "ideal":
        blocks += [linear(spam, "state", 1, k) for k in range(len(places[1]))]
        blocks += [linear(spam, "measurement", 2, rows) for rows in layout.effect_rows.values()]
    if not blocks:
        raise GSTError("There is nothing to fit: every gate is fixed and SPAM is ideal.")
    return ParameterSpace(layout, blocks)


def nests_in(small: Model, wide: Model, layout: Layout) -> bool:
    """Whether every gate set of ``small`` belongs to ``wide``."""

    def within(inner: str, outer: str) -> bool:
        return inner == outer or any(within(inner, part) for part in _CONTAINS.get(outer, ()))

    pairs = list(zip(_kinds(small, layout), _kinds(wide, layout), strict=True))
    return all(within(*pair) for pair in pairs)


def _kinds(model: Model, layout: Layout) -> list[str]:
    """Return the model of each free gate, and then of SPAM."""
    plain = model.default if model.default in _LINEAR else "CPTP"
    defaults = {g: plain if _collapses(layout, g) else model.default for g in layout.free_gates}
    return [*(model.gates.get(g, default) for g, default in defaults.items()), model.spam or plain]


def _collapses(layout: Layout, gate: str) -> bool:
    return gate in layout.target.instruments or is_reset(layout.target.gates[gate])
