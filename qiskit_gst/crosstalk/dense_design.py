"""Circuits in which every qubit is busy at once, as in a twirled algorithm.

One cycle is a random Pauli on every qubit, always made of two sx, and then a layer of entanglers.
An even number of cycles is a Pauli too, so each circuit has one right outcome.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from qiskit.quantum_info import Clifford

from qiskit_gst.core.basis import Array
from qiskit_gst.crosstalk.chip import Chip
from qiskit_gst.crosstalk.rounds import entangler_layer
from qiskit_gst.crosstalk.steps import DeviceLayer, Layers, Play
from qiskit_gst.devices.native import standard_instructions

DENSE = "dense"
# One cycle of sx alone measures the preparation and readout, for the others to be divided by.
REFERENCE_CYCLES = 1
_MOST_CYCLES, _LONGEST = 16, 4.0


def cycle_count(chip: Chip, group: Sequence[int], depth: int) -> int:
    """Return how many cycles of a dense layer are played."""
    ticks = 2 * chip.sx_layer + (entangler_layer(chip, group) if group else 0)
    return max(2, min(_MOST_CYCLES, depth // 3, int(_LONGEST / chip.microseconds(ticks))) // 2 * 2)


@cache
def symplectic(gate: str) -> Array:
    """Return the matrix that takes a row of a Pauli's X bits and then Z bits through a gate."""
    return Clifford(standard_instructions()[gate]).symplectic_matrix.astype(int)


def dense_plays(
    layers: Layers,
    number: int,
    group: Sequence[int],
    cycles: int,
    count: int,
    rng: np.random.Generator,
) -> Iterator[Play]:
    """Yield ``count`` random circuits. A label gives each classical bit's axis and right value."""
    chip = layers.chip
    working, width = np.array([chip.clbits[q] for q in chip.sx]), len(chip.qubits)
    pulse, gates = layers.sx(chip.sx), [layers.entanglers(group)] if group else []
    bits: dict[str, list[list[int]]] = {}
    for qubits, gate, _ in (chip.regions[k] for k in group):
        own = [chip.clbits[qubit] for qubit in qubits]
        bits.setdefault(str(gate), []).append([*own, *(width + bit for bit in own)])
    places = {gate: np.array(own) for gate, own in bits.items()}

    def rz(turns: Array) -> list[DeviceLayer]:
        return layers.rz(dict(zip(chip.sx, turns[working].tolist(), strict=True)))

    for index in range(count):
        axes = rng.integers(3, size=width)
        tilt = layers.sx(qubit for qubit in chip.sx if axes[chip.clbits[qubit]] < 2)
        steps, frame, waiting = [tilt], np.zeros(2 * width, dtype=int), 1 * (axes == 0)
        for first, middle, last in rng.integers(2, size=(cycles, 3, width)):
            steps += [
                *rz(waiting + 2 * first),
                pulse,
                *rz(2 * middle),
                pulse,
                *rz(2 * last),
                *gates,
            ]
            # sx sx is X, and sx Z sx is Z.
            frame, waiting = (
                frame ^ np.concatenate([1 - middle, first ^ middle ^ last]),
                0 * waiting,
            )
            for gate, rows in places.items():
                frame[rows] = frame[rows] @ symplectic(gate) % 2
        steps += [*rz(np.array([1, 2, 0])[axes]), tilt]
        x, z = frame.reshape(2, width)
        right = np.choose(axes, [z, x ^ z, x])
        label = ["".join("XYZ"[axis] for axis in axes), "".join(map(str, right))]
        yield Play([DENSE, number, cycles, index, *label], steps)
