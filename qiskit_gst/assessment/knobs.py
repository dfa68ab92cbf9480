"""The coherent errors of a gate set, as settings that a lab can change, free of gauge.

A unitary change of gauge moves some of the gates' controls. As many of those as there are such
changes are declared right, which fixes the frame. The rest are the knobs. They do not move under
any unitary change of gauge, and under the others only at second order.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qiskit_gst.assessment.controls import (
    Control,
    GateControls,
    exponential,
    independent_rows,
    rotation_angles,
)
from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array, dagger
from qiskit_gst.core.checks import one_of
from qiskit_gst.core.lazy import remembered
from qiskit_gst.forward.layout import Layout

_PHASES = ("phase", "drive_phase", "local_phase")


@dataclass(frozen=True, eq=False)
class Knob:
    """One coherent error, in radians.

    Attributes:
        gate: The gate that it belongs to.
        control: The setting that is wrong.
        relative_to: The gates against which it is measured. None of them for an intrinsic error.
        effect: The rotation about each Pauli that one radian of it adds after the ideal gate.
    """

    gate: str
    control: Control
    relative_to: tuple[str, ...]
    effect: Array

    @property
    def name(self) -> str:
        """Its name among the gate's knobs, such as ``"tilt"``."""
        return self.control.name

    @property
    def named(self) -> bool:
        """Whether a lab has a name for it. The others are rotations about the remaining Paulis."""
        return self.control.kind != "rotation"


@dataclass(frozen=True, eq=False)
class Reading:
    """The knobs of one gate set. Those of a gate that is nothing like its target are NaN.

    Attributes:
        values: One for each knob.
        jacobian: Their derivatives by the elements, a row for each knob.
        directions: A row for each knob: the change of the elements that turns it alone by one
            radian, to first order. It touches only the knob's own gate.
        frame: The unitary change of gauge after which the gates have just these errors.
        unitaries: In that frame, the unitary nearest to each free gate.
    """

    values: Array
    jacobian: Array
    directions: Array
    frame: Array
    unitaries: dict[str, Array]


class Knobs:
    """Every knob of a layout's free unitary gates. ``knobs_of`` makes one.

    Attributes:
        knobs: The knobs, gate by gate.
        controls: The controls of each unitary gate, fixed or free.
        gauge: Orthonormal columns: the rotations of the frame that leave the fixed gates alone.
    """

    def __init__(self, layout: Layout, reference: str | None) -> None:
        self._size, self._width = layout.size, layout.width
        ideals = {name: layout.target.gates[name] for name in layout.unitary_gates}
        if reference is not None:
            one_of(reference, ideals, "reference gate")
        self.controls = {name: _controls(ideal.tobytes()) for name, ideal in ideals.items()}
        self._rows = {name: layout.gate_rows(name) for name in ideals if name in layout.free_gates}
        axes = layout.width - 1
        effects = {name: found.at(np.zeros(axes))[1] for name, found in self.controls.items()}
        entries = [(name, c) for name, found in self.controls.items() for c in found.controls]
        # How each control moves under a rotation of the frame about each Pauli.
        moves = np.reshape(
            [np.linalg.solve(effects[g], np.eye(axes) - u[1:, 1:]) for g, u in ideals.items()],
            (-1, axes),
        )
        keys = [self._rank(*entry, reference) for entry in entries]
        held = independent_rows(moves, np.array([sorted(set(keys)).index(key) for key in keys]))
        shares = np.abs(moves @ np.linalg.pinv(moves[held])) > 1e-6
        free = np.array([name in self._rows for name, _ in entries], dtype=bool)
        is_held = np.isin(np.arange(len(entries)), held)
        self._held = is_held[free].reshape(-1, axes)
        pinned = moves[~free]
        squares, vectors = np.linalg.eigh(pinned.T @ pinned)
        self.gauge = vectors[:, squares < 1e-11]
        knobs = []
        for k in np.flatnonzero(free & ~is_held):
            gate, control = entries[k]
            others = {entries[j][0] for j, used in zip(held, shares[k], strict=True) if used}
            against = tuple(name for name in ideals if name in others and name != gate)
            knobs.append(Knob(gate, control, against, effects[gate][:, k % axes]))
        self.knobs = tuple(knobs)

    def _rank(self, gate: str, control: Control, reference: str | None) -> tuple[int, ...]:
        """Order the controls by how readily they are declared right."""
        found, other = self.controls[gate], gate != reference
        place = list(self.controls).index(gate)
        if gate not in self._rows:
            return (0, found.family != "z", place)
        if control.kind == "rotation":
            return (
                1,
                found.family != "z",
                other,
                found.family != "pulse",
                place if found.family != "other" else 0,
            )
        if control.kind in _PHASES and not other:
            return (2, _PHASES.index(control.kind))
        if control.kind in ("phase", "tilt"):
            return (3, control.kind == "tilt", other, not found.equatorial, place)
        return (4, other, place)

    def at(self, elements: Array) -> Reading:
        """Return the knobs' values and derivatives."""
        width, axes, names = self._width, self._width - 1, list(self._rows)
        d, count = round(width**0.5), len(names)
        gates = np.reshape([elements[rows] for rows in self._rows.values()], (-1, width, width))
        nearest = [_nearest_unitary(gate) for gate in gates]
        unitaries = np.reshape([unitary for unitary, _ in nearest], (-1, d, d))
        sound = np.array([slopes is not None for _, slopes in nearest], dtype=bool)
        while True:
            angles, frame, effects, response, settled = self._solve(unitaries, sound)
            if settled[sound].all():
                break
            # Leave out the gate that is furthest astray, which may be spoiling the others' frame.
            sound[np.argmax(np.where(sound & ~settled, np.abs(angles).max(axis=1), -1))] = False

        turn = basis.unitary_to_transfer(frame)[1:, 1:]
        generators = basis.hamiltonian_generators(d) / 2
        slopes, directions = np.zeros((2, count, axes, self._size))
        for k in np.flatnonzero(sound):
            rows = self._rows[names[k]]
            slopes[k, :, rows] = turn @ nearest[k][1]
            directions[k, :, rows] = effects[k].T @ turn @ (generators @ gates[k]).reshape(axes, -1)
        kept, lost = ~self._held.ravel(), {n for n, ok in zip(names, sound, strict=True) if not ok}
        values, jacobian = angles.ravel()[kept], response[kept] @ slopes.reshape(-1, self._size)
        unknown = [bool(lost & {knob.gate, *knob.relative_to}) for knob in self.knobs]
        values[unknown], jacobian[unknown] = np.nan, np.nan
        moved = dict(zip(names, frame @ unitaries @ dagger(frame), strict=True))
        return Reading(values, jacobian, directions.reshape(-1, self._size)[kept], frame, moved)

    def _solve(self, unitaries: Array, sound: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Find, by Newton's method, the frame and the controls that give the sound gates.

        Also return each gate's effects, the derivative of all the controls by a rotation after
        each gate, and which gates settled.
        """
        (count, axes), d = self._held.shape, unitaries.shape[-1]
        paulis = np.sqrt(d) * basis.operator_basis(d)[1:]
        controls = [self.controls[name] for name in self._rows]
        angles, frame = np.zeros((count, axes)), np.eye(d, dtype=complex)
        effects, held = np.tile(np.eye(axes), (count, 1, 1)), self._held & sound[:, None]
        models = unitaries.copy()
        for _ in range(30):
            for k in np.flatnonzero(sound):
                models[k], effects[k] = controls[k].at(angles[k])
            moved = frame @ unitaries @ dagger(frame)
            gaps = moved @ dagger(models)
            traces = np.trace(gaps, axis1=1, axis2=2)
            gaps *= np.exp(-1j * np.angle(traces))[:, None, None]
            residuals = rotation_angles(0.5j * (gaps - dagger(gaps))) * sound[:, None]
            # A faint ridge keeps this finite where a control has lost its effect.
            inverses = np.linalg.inv(effects + 1e-14 * np.eye(axes))
            turns = np.eye(axes) - basis.unitary_to_transfer(moved)[:, 1:, 1:] if count else effects
            moves = inverses @ turns @ self.gauge
            undo = np.linalg.pinv(moves[held])
            steps = (inverses @ residuals[..., None])[..., 0]
            rotation = -undo @ steps[held]
            steps = (steps + moves @ rotation) * (sound[:, None] & ~self._held)
            settled = (np.abs(residuals).max(axis=1) < 1e-11) & (np.abs(traces) > d - 1e-6)
            if settled[sound].all():
                break
            length = 1 / max(1, 2 * np.abs(steps).max(), 2 * np.abs(rotation).max(initial=0))
            angles += length * steps
            frame = exponential(np.tensordot(length * self.gauge @ rotation, paulis, 1) / 2) @ frame
        direct = np.einsum("gh,gab->gahb", np.eye(count), inverses).reshape((count * axes,) * 2)
        response = direct - moves.reshape(count * axes, len(undo)) @ undo @ direct[held.ravel()]
        return angles, frame, effects, response, settled


def knobs_of(layout: Layout, reference: str | None = None) -> Knobs:
    """Return a layout's knobs. Relative errors are measured against ``reference`` if possible."""
    return _knobs(layout, reference)


@remembered(4)
def _knobs(layout: Layout, reference: str | None) -> Knobs:
    return Knobs(layout, reference)


@lru_cache(maxsize=256)
def _controls(ideal: bytes) -> GateControls:
    flat = np.frombuffer(ideal)
    return GateControls(flat.reshape(round(len(flat) ** 0.5), -1))


def _nearest_unitary(gate: Array) -> tuple[Array, Array | None]:
    """Return the unitary of greatest fidelity to a gate, and how it turns with the gate's entries.

    The second is None if no unitary stands out, as for a gate that erases its input.
    """
    d = round(len(gate) ** 0.5)
    if not np.isfinite(gate).all():
        return np.eye(d, dtype=complex), None
    unitary, generators = basis.nearest_unitary(gate), basis.hamiltonian_generators(d) / 2
    flat, paulis = generators.reshape(len(generators), -1), np.sqrt(d) * basis.operator_basis(d)[1:]
    for _ in range(20):
        transfer = basis.unitary_to_transfer(unitary)
        error = gate @ transfer.T
        bend = flat @ (error @ generators).reshape(flat.shape).T
        bend = (bend + bend.T) / 2
        if np.linalg.eigvalsh(bend)[0] < 1e-2 * flat[0] @ flat[0]:
            break
        step = np.linalg.solve(bend, flat @ error.ravel())
        if np.abs(step).max() < 1e-12:
            return unitary, np.linalg.solve(bend, (generators @ transfer).reshape(flat.shape))
        unitary = exponential(np.tensordot(step, paulis, 1) / 2) @ unitary
    return unitary, None
