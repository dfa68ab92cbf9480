"""The settings of a device that might not hold still: knobs, error rates and the readout."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from qiskit_gst.assessment.knobs import Knob, knobs_of
from qiskit_gst.assessment.metrics import rotation
from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.lazy import remembered
from qiskit_gst.forward.layout import Layout

# The knobs that follow a drive's amplitude or a qubit's frequency, and so wander the most.
_RESTLESS = ("angle", "detuning", "conditional_phase", "local_phase", "zz")
_QUIET, _UNNAMED = 0.25, 0.05


@dataclass(frozen=True, eq=False)
class Direction:
    """One setting θ. It turns a gate G into expm(θ L) G, or the effects E into (1 + θ M) E.

    Attributes:
        words: What it is, such as ``"the angle of sx"``.
        kind: ``"knob"`` (in radians), ``"rate"`` (an average infidelity) or ``"readout"``.
        weight: How likely it is to be at fault, which sets its share of the false alarms.
        slots: The gates that it acts on.
        generators: The L of each, or for the readout the one M.
        label: Its (gate, knob), if it has a row in the table of drift.
    """

    words: str
    kind: str
    weight: float
    slots: tuple[int, ...]
    generators: Array
    label: tuple[str, str] | None = None

    def tangent(self, layout: Layout, elements: Array) -> Array:
        """Return the derivative of the elements by θ."""
        change = np.zeros_like(elements)
        (gates, _, effects), (d_gates, _, d_effects) = layout.split(elements), layout.split(change)
        if self.kind == "readout":
            d_effects[:] = self.generators @ effects
        else:
            d_gates[list(self.slots)] = self.generators @ gates[list(self.slots)]
        return change

    def moved(self, layout: Layout, elements: Array, values: Array) -> Array:
        """Return a row of elements for each θ in ``values``. ``elements`` may have such rows."""
        rows = np.array(np.broadcast_to(elements, (len(values), layout.size)))
        gates, _, effects = layout.split(rows)
        if self.kind == "readout":
            effects += values[:, None, None] * (self.generators @ effects)
        else:
            turns = expm(values[:, None, None, None] * self.generators)
            gates[:, list(self.slots)] = turns @ gates[:, list(self.slots)]
        return rows

    def blurred(self, layout: Layout, elements: Array, variance: float) -> Array:
        """Return the mean gate set, if θ is normal with this variance."""
        result = elements.copy()
        if self.kind != "readout":
            gates, squares = layout.split(result)[0], self.generators @ self.generators
            gates[list(self.slots)] = expm(variance / 2 * squares) @ gates[list(self.slots)]
        return result


@remembered()
def directions_of(layout: Layout) -> list[Direction]:
    """Return each knob, the changes that several gates would share, the rates and the readout."""
    found: list[Direction] = []
    seen: list[Array] = []
    for direction in (*_knobs(layout), *_shared(layout), *_rates(layout), *_readout(layout)):
        tangent = direction.tangent(layout, layout.ideal)
        unit = tangent / (np.linalg.norm(tangent) + 1e-300)
        if unit.any() and (direction.label or all(abs(unit @ other) < 0.999 for other in seen)):
            found.append(direction)
            seen.append(unit)
    return found


def movable_gates(layout: Layout) -> list[str]:
    """Return the free gates that are neither instruments nor resets."""
    return [name for name in layout.free_gates if name in layout.unitary_gates]


def driven_gates(layout: Layout) -> list[str]:
    """Return the movable gates that are neither idles nor rotations about Z."""
    controls = knobs_of(layout).controls
    return [name for name in movable_gates(layout) if controls[name].family != "z"]


def depolarization(layout: Layout, gates: Sequence[str], words: str = "") -> Direction:
    """Return the direction that adds the same average infidelity to each of ``gates``."""
    d = layout.dimension
    shrink = -d / (d - 1) * np.diag(np.arange(layout.width) > 0)
    return Direction(
        words or f"the infidelity of {gates[0]}",
        "rate",
        1.0,
        _slots(layout, gates),
        np.array([shrink] * len(gates)),
        None if words else (gates[0], "infidelity"),
    )


def _slots(layout: Layout, gates: Sequence[str]) -> tuple[int, ...]:
    return tuple(layout.gate_slots[name].start for name in gates)


def _turning(layout: Layout, effects: Array) -> Array:
    """Return the generators of rotations by these angles about each Pauli."""
    return np.tensordot(effects, basis.hamiltonian_generators(layout.dimension) / 2, 1)


def _knobs(layout: Layout) -> Iterator[Direction]:
    known = knobs_of(layout)
    for knob in known.knobs:
        if not knob.named and layout.dimension > 3 and known.controls[knob.gate].family != "other":
            continue  # These would need a one-qubit pulse to entangle.
        weight = 1.0 if knob.control.kind in _RESTLESS else _QUIET if knob.named else _UNNAMED
        yield Direction(
            f"the {knob.name.replace('rotation_', 'rotation about ')} of {knob.gate}",
            "knob",
            weight,
            _slots(layout, [knob.gate]),
            _turning(layout, knob.effect[None]),
            (knob.gate, knob.name) if knob.named else None,
        )


def _shared(layout: Layout) -> Iterator[Direction]:
    """Yield what one drive's amplitude or one qubit's frequency does to all the gates at once."""
    qubits, gates = basis.qubit_count(layout.dimension) or 0, movable_gates(layout)
    known = knobs_of(layout)
    angles = [
        knob
        for knob in known.knobs
        if knob.control.kind == "angle" and known.controls[knob.gate].family == "pulse"
    ]
    for qubit in [*range(qubits), None] if qubits > 1 else [None]:
        own = [knob for knob in angles if qubit in (None, knob.control.qubit)]
        where = "" if qubit is None else f" of qubit {qubit}"
        if len(own) > 1:
            turns = [_quarter_turns(layout, knob) for knob in own]
            yield _together(layout, f"the drive amplitude{where}", 1.0, own, turns)
            yield _together(layout, f"every angle{where}", _QUIET, own, [1.0] * len(own))
    labels = basis.basis_labels(layout.dimension)[1:]
    for qubit in range(qubits if gates else 0):
        where = f" of qubit {qubit}" if qubits > 1 else ""
        z = np.array(labels) == "I" * (qubits - 1 - qubit) + "Z" + "I" * qubit
        during = np.array([_averaged(layout.target.gates[name], z) for name in gates])
        slots, after = _slots(layout, gates), _turning(layout, np.array([z] * len(gates), float))
        yield Direction(f"the frequency{where}", "knob", 0.5, slots, _turning(layout, during))
        yield Direction(f"the phase{where} after every gate", "knob", 0.5, slots, after)
        for name, slot in zip(gates, slots, strict=True):
            yield Direction(f"the phase{where} after {name}", "knob", _QUIET, (slot,), after[:1])


def _together(
    layout: Layout, words: str, weight: float, knobs: list[Knob], sizes: list[float]
) -> Direction:
    effects: dict[str, Array] = {}
    for knob, size in zip(knobs, sizes, strict=True):
        effects[knob.gate] = effects.get(knob.gate, 0) + size * knob.effect
    generators = _turning(layout, np.array(list(effects.values())))
    return Direction(words, "knob", weight, _slots(layout, list(effects)), generators)


def _quarter_turns(layout: Layout, knob: Knob) -> float:
    stride = 4 ** (knob.control.qubit or 0)
    part = layout.target.gates[knob.gate][: 4 * stride : stride, : 4 * stride : stride]
    return float(rotation(np.array(part), part)[0] / (np.pi / 2))


def _averaged(ideal: Array, axis: Array) -> Array:
    """Return the rotation that is added after a gate by one about ``axis`` throughout it."""
    if len(ideal) == 4:
        angle, *about = rotation(np.array(ideal), ideal)
        generator = np.tensordot(angle * np.array(about), basis.hamiltonian_generators(2) / 2, 1)
        times = (np.arange(16) + 0.5) / 16
        return expm(times[:, None, None] * generator[1:, 1:]).mean(axis=0) @ axis
    # Half before the gate and half after is the same to first order in the gate's angle.
    return (axis + ideal[1:, 1:] @ axis) / 2


def _rates(layout: Layout) -> Iterator[Direction]:
    gates, driven = movable_gates(layout), driven_gates(layout)
    yield from (depolarization(layout, [name]) for name in gates)
    for chosen, words in ((gates, "every gate"), (driven, "every pulse")):
        if chosen:
            yield depolarization(layout, chosen, f"the infidelity of {words}")


def _readout(layout: Layout) -> Iterator[Direction]:
    size = sum(map(len, layout.outcomes.values()))
    for name, outcomes in layout.outcomes.items():
        rows = dict(zip(outcomes, layout.effect_rows[name], strict=True))
        of = f" of {name}" if len(layout.outcomes) > 1 else ""
        bits = len(outcomes[0])
        if set(outcomes) != {f"{value:0{bits}b}" for value in range(min(2**bits, size + 1))}:
            mixing = np.zeros((size, size))
            own = np.ix_(list(rows.values()), list(rows.values()))
            mixing[own] = 1 / len(rows) - np.eye(len(rows))
            yield Direction(f"the readout error{of}", "readout", 1.0, (), mixing, (name, "error"))
            continue
        for qubit in range(bits):
            flips, place = np.zeros((2, size, size)), bits - 1 - qubit
            for outcome, row in rows.items():
                bit = int(outcome[place])
                other = rows[f"{outcome[:place]}{1 - bit}{outcome[place + 1 :]}"]
                flips[bit, [other, row], row] = 1, -1
            where, end = (f" of qubit {qubit}", f"_{qubit}") if bits > 1 else (of, "")
            for bit, flip in enumerate(flips):
                words = f"the readout's P({1 - bit} given {bit}){where}"
                label = (name, f"p{1 - bit}_given_{bit}{end}")
                yield Direction(words, "readout", 0.5, (), flip, label)
            yield Direction(f"the readout error{where}", "readout", 1.0, (), flips[0] + flips[1])
            yield Direction(f"the readout's offset{where}", "readout", 1.0, (), flips[0] - flips[1])
