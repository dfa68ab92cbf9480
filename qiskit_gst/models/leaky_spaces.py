"""The two models of leakage: incoherent, on a qubit or a pair, and coherent, on a qubit."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

from qiskit_gst.core.basis import Array
from qiskit_gst.core.levels import entangles, jump, with_phase
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.fisher import weighted_jacobians
from qiskit_gst.forward.level_layout import LevelLayout
from qiskit_gst.models.blocks import Block, GeneratorBlock, LinearBlock
from qiskit_gst.models.leaky_blocks import (
    LeakyGate,
    LeakyMeasurement,
    LeakyState,
    PhasedGate,
)
from qiskit_gst.models.space import ParameterSpace


class LeakySpace(ParameterSpace):
    """A model on a ``LevelLayout``, with one block for each operation, in the layout's order.

    It lists no gauge: a gauge change leaves it to second order, so fits hold the gauge instead.
    """

    layout: LevelLayout

    @cached_property
    def generators(self) -> Array:
        """No generator."""
        return np.zeros((0, self.layout.width, self.layout.width))

    def parts(self, parameters: Array) -> list[Array]:
        """Return each block's parameters."""
        return np.split(parameters, np.cumsum([block.size for block in self.blocks])[:-1])

    def curvature(
        self, table: CircuitTable, parameters: Array, weights: Array, dtype: Any = np.float64
    ) -> Array:
        """Return Σ w (dp/dθ)(dp/dθ)ᵀ. A pair has under half as many parameters as elements."""
        total = np.zeros((self.size, self.size), dtype=dtype, order="F")
        rank_update = get_blas_funcs("syrk", dtype=dtype)
        slopes = [
            (slice(block.rows[0], block.rows[-1] + 1), np.asarray(block.derivative(own), dtype))
            for block, own in zip(self.blocks, self.parts(parameters), strict=True)
        ]
        elements = self.elements(parameters)
        for _, rows in weighted_jacobians(
            table, elements, weights, trace_preserving=True, dtype=dtype
        ):
            flat = rows.reshape(-1, len(elements))
            reduced = np.hstack([flat[:, own] @ slope for own, slope in slopes])
            total = rank_update(1.0, reduced.T, beta=1.0, c=total, overwrite_c=True)
        full = (total.T + total).astype(float)
        np.fill_diagonal(full, total.diagonal())
        return full

    def spam_start(self, elements: Array, readout: Array, floor: float) -> list[Array]:
        """Return parameters, strictly inside, for the SPAM of some elements and this readout."""
        parts = []
        for block in self.blocks[len(self.layout.free_gates) :]:
            assert isinstance(block, LeakyState | LeakyMeasurement)
            parts.append(block.inner.interior(block.inside(elements[block.rows]), floor))
            if isinstance(block, LeakyMeasurement):
                parts.append(block.extras(readout * (1 - floor) + floor / readout.shape[1]))
        return parts


def incoherent_space(layout: LevelLayout, qubits: ParameterSpace, readout: Array) -> LeakySpace:
    """Extend a model of the qubits, which has one block for each operation, by leakage.

    ``readout`` is how the leaked levels are expected to read, as in ``Levels.effects``.
    """
    places, ideal = layout.split(np.arange(layout.size))[0], layout.inner.target.gates
    gates = [
        LeakyGate(rows.ravel(), block, layout.levels, entangling=entangles(ideal[name]))
        for name, rows, block in zip(layout.free_gates, places, qubits.blocks, strict=False)
    ]
    spam = qubits.blocks[-1]
    positive = isinstance(spam, LinearBlock) and spam.positive
    return LeakySpace(layout, [*gates, *spam_blocks(layout, readout, positive)])


def coherent_space(layout: LevelLayout, phases: Array, readout: Array) -> LeakySpace:
    """Return the model in which a gate is any Lindblad error on three levels, after its ideal.

    The ideals turn level 2 by ``phases``. A fixed gate has no error but another such phase.
    """
    turn = phase_generator(layout)
    gates = [
        PhasedGate(rows, np.zeros((0, 9, 9)), turn, base)
        if name in layout.inner.fixed_gates
        else GeneratorBlock("Lindblad", rows, base[None])
        for name, rows, base in phased_ideals(layout, phases)
    ]
    return LeakySpace(layout, [*gates, *spam_blocks(layout, readout, True)])


def phased_ideals(layout: LevelLayout, phases: Array) -> Sequence[tuple[str, Array, Array]]:
    """Return each gate's name, the places of its elements, and its ideal with a phase on 2."""
    places, ideal = layout.split(np.arange(layout.size))[0], layout.inner.target.gates
    return [
        (name, rows.ravel(), with_phase(ideal[name], phase))
        for name, rows, phase in zip(layout.free_gates, places, phases, strict=True)
    ]


def phase_generator(layout: LevelLayout) -> Array:
    """Return the generator that multiplies level 2 by exp(iθ)."""
    return layout.levels.commutator(-jump(2, 2))


def spam_blocks(layout: LevelLayout, readout: Array, positive: bool) -> list[Block]:
    """Return the blocks of the preparations and the measurements."""
    levels, blocks = layout.levels, list[Block]()
    _, states, effects = layout.split(np.arange(layout.size))

    def inner(kind: str, rows: Array, positive: bool) -> LinearBlock:
        ideal = layout.ideal[rows] @ levels.embed
        places = np.arange(ideal.size)
        return LinearBlock(kind, places, ideal, trace_preserving=True, positive=positive)

    blocks += [LeakyState(rows, inner("state", rows, positive), levels) for rows in states]
    for own in layout.effect_rows.values():
        # A negative chance of reading a qubit as 2 would hide leakage.
        block = inner("measurement", effects[own], positive or layout.digits > 2)
        blocks.append(LeakyMeasurement(effects[own].ravel(), block, levels, readout))
    return blocks
