"""What a fit of leakage assumes where counts cannot decide: readout, and the size of seepage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.readings import UNKNOWN, LeakedReadout
from qiskit_gst.forward.layout import Layout
from qiskit_gst.forward.level_layout import LevelLayout

# The doubt in a chance that the user gave, and in one that is not known.
GIVEN_WIDTH, UNKNOWN_WIDTH = 1e-3, 0.3
# Level 2 relaxes during a readout, mostly to 1.
_MISREAD_WIDTHS = (0.005, 0.025, 0.0)
# Seepage is mostly relaxation, which also bounds a gate's error from below.
_SEEPAGE_PER_ERROR, _SEEPAGE_WIDTHS = 4, (3e-3, 0.1)


@dataclass(frozen=True, eq=False)
class Assumptions:
    """Normal priors on how a leaked qubit reads, and on seepage, which is centred on zero.

    Attributes:
        readout: Shape (qubits, digits): the chance that each leaked qubit reads as each digit.
        readout_widths: Their standard deviations. That of the likeliest digit is not used.
        seepage_widths: Shape (gates, qubits), for the gates that are free on the qubits.
    """

    readout: Array
    readout_widths: Array
    seepage_widths: Array

    @property
    def lesser(self) -> Array:
        """Which entries of ``readout`` have a prior."""
        return np.arange(self.readout.shape[1]) != self.readout.argmax(axis=1)[:, None]

    @property
    def adaptable(self) -> Array:
        """Which entries of ``readout`` counts can measure, and the user did not give."""
        told_apart = self.readout.shape[1] > 2 and self.readout[:, 2:] == 1
        return told_apart & (self.readout_widths > GIVEN_WIDTH) & (self.readout_widths < 0.3)

    def readout_rows(self, layout: LevelLayout) -> tuple[Array, Array]:
        """Return the A and c whose A x - c are the readout's residuals, by measurement."""
        rows = readout_slopes(layout)[:, self.lesser] / self.readout_widths[self.lesser, None]
        centres = self.readout[self.lesser] / self.readout_widths[self.lesser]
        return rows.reshape(-1, layout.size), np.tile(centres, len(rows))

    def seepage_rows(self, layout: LevelLayout) -> Array:
        """Return the A whose A x are the seepages over their widths."""
        qubits = range(layout.levels.qubits)
        rows = np.stack([layout.gate_functionals(layout.levels.seepage(q)) for q in qubits], axis=1)
        rows /= self.seepage_widths[..., None]
        return rows.reshape(-1, layout.size)


def readout_slopes(layout: LevelLayout) -> Array:
    """Return, by measurement, qubit and digit, the row that gives the chance of that reading."""
    levels = layout.levels
    rows = np.zeros((len(layout.outcomes), levels.qubits, layout.digits, layout.size))
    for effects, (name, outcomes) in zip(
        layout.split(rows)[2], layout.outcomes.items(), strict=True
    ):
        for row, outcome in zip(layout.effect_rows[name], outcomes, strict=True):
            for qubit, digit in enumerate(reversed(outcome)):
                effects[qubit, int(digit), row] = levels.leaked_state(qubit)
    return rows


def assumptions(
    readings: Sequence[LeakedReadout], digits: int, misread: Array, errors: Array
) -> Assumptions:
    """Turn the readings of each qubit into priors.

    Args:
        readings: As ``checked_readings`` returns them.
        digits: The outcomes of each qubit.
        misread: Shape (qubits, 2): the chance that each qubit's own 0, and its 1, is misread.
        errors: As in ``seepage_widths``.
    """
    readout = np.zeros((len(readings), digits))
    widths = np.full_like(readout, GIVEN_WIDTH)
    for chances, doubts, reading, wrong in zip(readout, widths, readings, misread, strict=True):
        if isinstance(reading, dict):
            chances[:] = [reading.get(str(digit), 0) for digit in range(digits)]
        elif reading == UNKNOWN:
            chances[-1], doubts[:] = 1, UNKNOWN_WIDTH
        elif reading == "2":
            chances[2], doubts[:] = 1, _MISREAD_WIDTHS
        else:
            # It is misread no more often than the level that it is taken for, and perhaps never.
            # Either end is likely, so both lie well within the width.
            digit = int(reading)
            half = float(np.clip(wrong[digit] / 2, 0, 0.2))
            chances[digit], chances[1 - digit] = 1 - half, half
            doubts[1 - digit] = max(1.5 * half, GIVEN_WIDTH)
    return Assumptions(readout, widths, seepage_widths(errors, len(readings)))


def seepage_widths(errors: Array, qubits: int) -> Array:
    """Return the priors' widths, for gates whose stochastic errors are roughly these."""
    return np.outer(np.clip(_SEEPAGE_PER_ERROR * errors, *_SEEPAGE_WIDTHS), np.ones(qubits))


def stochastic_errors(layout: Layout, elements: Array) -> Array:
    """Return each free gate's stochastic infidelity, leakage included, from its determinant."""
    return -np.linalg.slogdet(layout.split(elements)[0])[1] / layout.width


def gate_errors(layout: Layout, elements: Array) -> Array:
    """Return the process infidelity of each free gate."""
    ideal, gates = layout.split(layout.ideal)[0], layout.split(elements)[0]
    return np.sum(ideal * (ideal - gates), axis=(1, 2)) / layout.width
