"""The density matrix of a few coupled qubits, through many circuits at once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from math import ceil, inf, pi
from typing import TypeAlias

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import Qubits
from qiskit_gst.crosstalk.simulated.physics import (
    Event,
    Physics,
    drive_parts,
    gate_matrix,
    pauli_matrix,
)

# Changes density matrices of shape (d, d, circuits).
Action: TypeAlias = Callable[[Array], Array]
# A moment as a cluster sees it: its gates and those that act on it, and the length.
Local: TypeAlias = tuple[tuple[Event, ...], int]

_PICO = 1e-12
# Decay is applied in the middle of stretches of at most this many picoseconds.
_STRETCH = 150_000
_SLICES = 6
_MOST_ELEMENTS = 2**18


class Cluster:
    """Qubits that are simulated together. Bit k of a state's number is the k-th of them."""

    def __init__(self, physics: Physics, qubits: Qubits, shifts: Mapping[int, float]) -> None:
        """Set up ``qubits``, with ``shifts`` added to their detunings."""
        self._physics, self._qubits, self._size = physics, qubits, 2 ** len(qubits)
        self._z = {q: 1 - 2 * (np.arange(self._size) >> k & 1) for k, q in enumerate(qubits)}
        self._energies = sum(
            pi * (physics.detuning.get(q, 0) + shifts.get(q, 0)) * z for q, z in self._z.items()
        ) + sum(
            pi / 2 * physics.zz.get((a, b), 0) * self._z[a] * self._z[b]
            for a in qubits
            for b in qubits
        )

    def probabilities(self, moments: Sequence[Local], circuits: Array) -> Array:
        """Return the probabilities of ``circuits``, whose rows list moments, or -1 for none."""
        actions = [self._actions(*moment) for moment in moments]
        excited = [self._physics.preparation.get(qubit, 0.0) for qubit in self._qubits[::-1]]
        start = np.diag(reduce(np.kron, [np.array([1 - p, p]) for p in excited]))
        found, batch = [], max(1, _MOST_ELEMENTS // self._size**2)
        for first in range(0, len(circuits), batch):
            own = circuits[first : first + batch]
            states = np.tile(start.astype(np.complex64), (len(own), 1, 1))
            for column in own.T:
                for k in np.unique(column[column >= 0]).tolist():
                    if actions[k]:
                        chosen = np.flatnonzero(column == k)
                        part = np.ascontiguousarray(states[chosen].transpose(1, 2, 0))
                        for action in actions[k]:
                            part = action(part)
                        states[chosen] = part.transpose(2, 0, 1)
            found.append(np.einsum("cii->ci", states).real.astype(float))
        return np.concatenate(found)

    def _actions(self, events: tuple[Event, ...], length: int) -> list[Action]:
        actions: list[Action] = []
        waiting = None
        for piece in [*self._pieces(events, length), None]:
            if isinstance(piece, np.ndarray):
                waiting = piece if waiting is None else piece @ waiting
                continue
            if waiting is not None:
                actions.append(_rotation(waiting))
            actions, waiting = actions + ([piece] if piece else []), None
        return actions

    def _pieces(self, events: tuple[Event, ...], length: int) -> Iterator[Array | Action]:
        """Yield unitaries and channels in time order."""
        pulses = []
        instants: dict[float, list[Array]] = {}
        for event in events:
            own = event.qubits[0] in self._z
            if event.start == event.end:
                matrix = self._wide(gate_matrix(event.name, event.params), event.qubits)
                instants.setdefault(float(event.start), []).append(matrix)
                continue
            for start, end, drive in drive_parts(event, self._physics.echoed):
                hamiltonian = self._wide(drive, event.qubits) if own else 0 * np.eye(self._size)
                if start == end:
                    instants.setdefault(start, []).append(_unitary(hamiltonian))
                else:
                    share = (end - start) / (event.end - event.start)
                    pulses.append((start, end, hamiltonian + share * self._errors(event), event))
        times = sorted({0.0, length, *instants, *(time for pulse in pulses for time in pulse[:2])})
        pulses.sort(key=lambda pulse: -pulse[0])
        playing: list[tuple[float, float, Array, Event]] = []
        for start, end in pairwise(times):
            yield from instants.get(start, ())
            while pulses and pulses[-1][0] <= start:
                playing.append(pulses.pop())
            playing = [pulse for pulse in playing if pulse[1] > start]
            entangling = any(len(pulse[3].qubits) > 1 for pulse in playing)
            count = max(ceil((end - start) / _STRETCH), 1 + entangling)
            edges = np.linspace(start, end, 2 * count + 1)
            decay = self._decay([pulse[3] for pulse in playing], (end - start) / count)
            for k in range(count):
                yield self._evolution(playing, edges[2 * k], edges[2 * k + 1])
                yield from decay
                yield self._evolution(playing, edges[2 * k + 1], edges[2 * k + 2])
        yield from instants.get(times[-1], ())

    def _evolution(self, playing: list, start: float, end: float) -> Array:
        if not playing:
            return np.diag(np.exp(-1j * self._energies * (end - start) * _PICO))
        area, edges = self._physics.area, np.linspace(start, end, _SLICES + 1)
        exponents = np.diag(self._energies * (end - start) * _PICO / _SLICES) + sum(
            np.diff(area((edges - first) / (last - first)))[:, None, None] * hamiltonian
            for first, last, hamiltonian, _ in playing
        )
        return reduce(lambda before, after: after @ before, _unitary(exponents))

    def _errors(self, event: Event) -> Array:
        key, total = (event.name, event.qubits), np.zeros((self._size, self._size), complex)
        if event.qubits[0] in self._z:
            for label, rate in self._physics.turns.get(key, {}).items():
                total += rate * self._wide(pauli_matrix(label), event.qubits)
        for victim, angles in self._physics.fields.get(key, {}).items():
            if victim in self._z:
                turn = np.tensordot(angles, [pauli_matrix(axis) / 2 for axis in "XYZ"], 1)
                total += self._wide(turn, (victim,))
        return total

    def _wide(self, operator: Array, qubits: Qubits) -> Array:
        """Return an operator on some of the qubits as one on all."""
        states, places = np.arange(self._size), [self._qubits.index(qubit) for qubit in qubits]
        inner = (states[:, None] >> places & 1) @ (1 << np.arange(len(places)))
        outer = states & ~sum(1 << place for place in places)
        return operator[np.ix_(inner, inner)] * (outer[:, None] == outer)

    def _decay(self, playing: list[Event], length: float) -> list[Action]:
        physics, seconds = self._physics, length * _PICO
        found: list[Action] = []
        if any(qubit in physics.t1 or qubit in physics.t2 for qubit in self._qubits):
            mask, losses = np.ones((1, 1)), []
            for qubit in self._qubits:
                t1 = physics.t1.get(qubit, inf)
                kept, coherence = np.exp(-seconds / np.array([t1, physics.t2.get(qubit, 2 * t1)]))
                mask = np.kron([[1, coherence], [coherence, kept]], mask)
                losses.append(float(1 - kept))
            found.append(partial(_relaxed, mask.astype(np.float32)[..., None], losses))
        keys = [(event.name, event.qubits) for event in playing]
        for key, event in zip(keys, playing, strict=True):
            rates = [physics.flips.get(key), *(physics.together.get((key, k)) for k in keys)]
            if event.qubits[0] in self._z and any(rates):
                share, channel = length / (event.end - event.start), np.eye(4 ** len(event.qubits))
                for label, rate in (item for own in rates if own for item in own.items()):
                    chance, flip = (1 - np.exp(-2 * rate * share)) / 2, pauli_matrix(label)
                    channel = channel + chance * (
                        np.kron(flip, flip.conj()).real @ channel - channel
                    )
                axes = [len(self._qubits) - 1 - self._qubits.index(q) for q in event.qubits[::-1]]
                found.append(partial(_flipped, channel.astype(np.float32), axes))
        return found


def _unitary(exponents: Array) -> Array:
    values, vectors = np.linalg.eigh(exponents)
    return (vectors * np.exp(-1j * values)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def _rotation(unitary: Array) -> Action:
    unitary, phases = unitary.astype(np.complex64), np.diag(unitary)
    if np.count_nonzero(unitary) == np.count_nonzero(phases):
        mask = np.outer(phases, phases.conj()).astype(np.complex64)[..., None]
        return lambda states: states * mask
    conjugate = unitary.conj()
    return lambda s: conjugate @ (unitary @ s.reshape(len(s), -1)).reshape(s.shape)


def _relaxed(mask: Array, losses: list[float], states: Array) -> Array:
    size = len(states)
    for k, loss in enumerate(losses):
        if loss:
            view = states.reshape(size >> k + 1, 2, 1 << k, size >> k + 1, 2, -1)
            view[:, 0, :, :, 0] += loss * view[:, 1, :, :, 1]
    return states * mask


def _flipped(channel: Array, axes: list[int], states: Array) -> Array:
    count = len(states).bit_length() - 1
    axes = [*axes, *(count + axis for axis in axes)]
    order = axes + [axis for axis in range(2 * count + 1) if axis not in axes]
    moved = states.view(np.float32).reshape(*(2,) * (2 * count), -1).transpose(order)
    moved = (channel @ moved.reshape(len(channel), -1)).reshape(moved.shape)
    back = np.ascontiguousarray(moved.transpose(np.argsort(order)))
    return back.view(np.complex64).reshape(states.shape)
