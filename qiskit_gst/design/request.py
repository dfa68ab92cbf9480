"""The checked arguments of ``Design.create``, and the searches that answer them."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from qiskit_gst.core import checks
from qiskit_gst.core.gate_set import GateSet, nearest_ideal
from qiskit_gst.core.instruments import is_reset
from qiskit_gst.core.sequences import Word, as_word
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.design.amplification import Amplifier
from qiskit_gst.design.collapses import collapsing, unitary_part
from qiskit_gst.design.depths import BaseCircuit, Plaquette, base_circuits, checked_depth
from qiskit_gst.design.fiducials import (
    Side,
    known_gates,
    require_reach,
    select_fiducials,
    word_list,
)
from qiskit_gst.design.germs import scenarios, select_germs
from qiskit_gst.design.greedy import Probe, Selection
from qiskit_gst.design.pairs import Reducer
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.layout import Layout

MAX_DIMENSION = 6
MAX_PARAMETERS = 3600
MAX_GATES = 64
MAX_CIRCUITS = 1_000_000
MAX_WORD = 1000
# A noisy gate stands for its nearest unitary only within this relative Frobenius distance.
_NEARLY_UNITARY = 0.25

Words = tuple[Word, ...]


@dataclass(frozen=True)
class Search:
    """All that decides the fiducials and the germs. Equal requests share one search.

    Attributes:
        gate_set: The gate set without instruments and resets, as JSON, which can be hashed.
        preps: The user's fiducials, or None to search. So too ``meas`` and ``germs``.
        collapse_germs: Those of the user's germs that measure or reset. ``germs`` has the others.
        robust: Also design for small random unitary errors.
    """

    gate_set: str
    fixed_gates: Word
    preps: Words | None
    meas: Words | None
    germs: Words | None
    collapse_germs: Words
    robust: bool
    seed: int

    @classmethod
    def checked(cls, layout: Layout, preps: Any, meas: Any, germs: Any, seed: Any) -> "Search":
        """Check the user's arguments."""
        if preps is not None:
            preps = Side(layout, True).accept(preps, "prep_fiducials")
        if meas is not None:
            meas = Side(layout, False).accept(meas, "meas_fiducials")
        collapses = set(collapsing(layout))
        if used := [
            name for word in (*(preps or ()), *(meas or ())) for name in collapses & {*word}
        ]:
            raise GSTError(f"A fiducial cannot measure or reset, as {used[0]!r} does.")
        robust = layout.dimension == 2
        if isinstance(germs, str):
            robust, germs = checks.one_of(germs, ("lean", "robust"), "germ set") == "robust", None
        elif germs is not None:
            robust, germs = False, tuple(dict.fromkeys(word_list(germs, "germs")))
            for germ in germs:
                known_gates(germ, layout, "germs")
            if not all(germs):
                raise GSTError("A germ must have at least one gate.")
        if max(map(len, [(), *(preps or ()), *(meas or ()), *(germs or ())])) > MAX_WORD:
            raise GSTError(f"A fiducial or germ may have at most {MAX_WORD} gates.")
        number = int(checks.random_generator(0 if seed is None else seed).integers(2**62))
        others = tuple(germ for germ in germs or () if collapses & {*germ})
        if germs is not None:
            germs = tuple(germ for germ in germs if germ not in others)
        part = unitary_part(layout)
        gate_set = json.dumps(part.target._encode())
        return cls(gate_set, part.fixed_gates, preps, meas, germs, others, robust, number)

    def amplifiers(self) -> list[Amplifier]:
        """Return the gate sets at which the design must work."""
        return _amplifiers(self.gate_set, self.fixed_gates, self.robust, self.seed)

    def layout(self) -> Layout:
        """Return the unitary gates."""
        return self.amplifiers()[0].layout


@lru_cache(maxsize=2)
def _amplifiers(gate_set: str, fixed_gates: Word, robust: bool, seed: int) -> list[Amplifier]:
    layout = Layout(GateSet._decode(json.loads(gate_set)), fixed_gates)
    return scenarios(layout, robust, np.random.default_rng([seed, 0]))


def unitary_target(target: Any, fixed_gates: Iterable[str] | None) -> tuple[GateSet, Layout]:
    """Return the ideal gates of a gate set or an estimate, and the unitaries to design for."""
    # A leakage fit's own gate set has a level more than its target.
    actual = getattr(target, "_on_target_levels", target)
    if not isinstance(actual, GateSet):
        raise GSTError(
            f"target must be a GateSet or an Estimate, not {type(target).__name__}. "
            "GateSet.ideal(gates) makes one from Qiskit gates."
        )
    if actual is not target and fixed_gates is None:
        fixed_gates = target.fixed_gates
    given = Layout(actual, fixed_gates)
    _refuse_large(given)
    ideal = actual if actual is target else target.target
    collapses = {
        name: ideal.instruments.get(name, gate)
        for name, gate in ideal.gates.items()
        if name in ideal.instruments or is_reset(gate)
    }
    nearest, gates = nearest_ideal(actual).gates, {**actual.gates, **collapses}
    for name in actual.gates.keys() - collapses:
        distance = np.linalg.norm(gates[name] - nearest[name]) / actual.dimension
        if distance > _NEARLY_UNITARY:
            raise GSTError(
                f"Gate {name!r} is not unitary, nor close to it. A target gate must be, unless it "
                "measures or resets."
            )
        if distance > 1e-13:
            gates[name] = nearest[name]
    unitary = GateSet(gates, ideal.preparations, ideal.measurements)
    return (unitary if actual is target else ideal), Layout(unitary, given.fixed_gates)


def _refuse_large(layout: Layout) -> None:
    d, qubits = layout.dimension, layout.target.num_qubits
    parameters = layout.states_start - len(layout.free_gates) * layout.width
    if (gates := len(layout.target.gates)) > MAX_GATES:
        raise GSTError(f"This gate set has {gates} gates, and a design takes at most {MAX_GATES}.")
    if d > MAX_DIMENSION or parameters > MAX_PARAMETERS:
        system = f"{qubits} qubit{'s' * (qubits > 1)}" if qubits else f"dimension {d}"
        raise GSTError(
            f"GST of {len(layout.free_gates)} free gate(s) on {system} has {parameters:,} gate "
            f"parameters ({d**4 - d**2:,} a gate), and needs at least {parameters // (d - 1):,} "
            f"circuits at full depth. The limits are two qubits (or dimension {MAX_DIMENSION}) "
            f"and {MAX_PARAMETERS:,} parameters. Characterise fewer qubits or gates at a time."
        )


def germ_limits(germ_depths: Any, layout: Layout) -> dict[Word, int]:
    """Check the user's maximum depth for each germ."""
    if not isinstance(germ_depths, Mapping | None):
        raise GSTError(f"germ_depths must map germs to depths, not {germ_depths!r:.80}.")
    limits = {
        as_word(germ): checked_depth(depth, f"The depth of the germ {germ!r}")
        for germ, depth in (germ_depths or {}).items()
    }
    for germ in limits:
        known_gates(germ, layout, "germ_depths")
    return limits


@lru_cache(maxsize=64)
@one_blas_thread()
def fiducials_and_germs(request: Search) -> tuple[Words, Words, Words]:
    """Search for whichever of the three the user did not give."""
    amplifiers = request.amplifiers()
    sides = Side(amplifiers[0].layout, True), Side(amplifiers[0].layout, False)
    for side in sides:
        require_reach(side)
    rng = np.random.default_rng([request.seed, 1])
    return (
        request.preps or select_fiducials(sides[0]),
        request.meas or select_fiducials(sides[1]),
        select_germs(amplifiers, rng) if request.germs is None else request.germs,
    )


@lru_cache(maxsize=256)
@one_blas_thread()
def circuit_blocks(
    request: Search,
    limits: tuple[int, ...],
    depths: tuple[int, ...],
    reduction: str | None,
    fraction: float,
) -> tuple[Plaquette, ...]:
    """Return the circuits of linear inversion, then those of each depth."""
    preps, meas, germs = fiducials_and_germs(request)
    amplifiers = request.amplifiers()
    bases = base_circuits(dict(zip(germs, limits, strict=True)), depths)
    inversion = len(amplifiers[0].layout.target.gates) + 1
    if (count := (inversion + len(bases)) * len(preps) * len(meas)) > MAX_CIRCUITS:
        raise GSTError(
            f"These fiducials, germs and depths make {count:,} circuits before any reduction. "
            f"The limit is {MAX_CIRCUITS:,}."
        )
    selection: Selection = {}
    if reduction and bases and amplifiers[0].size:
        probes = [Probe(amplifier, preps, meas, bases) for amplifier in amplifiers]
        reducer = Reducer(probes, preps, meas, bases, np.random.default_rng([request.seed, 2]))
        selection = reducer.reduce(reduction, fraction)
    return plaquettes(request, bases, selection)


def plaquettes(
    request: Search, bases: Sequence[BaseCircuit], selection: Selection
) -> tuple[Plaquette, ...]:
    """Put linear inversion before ``bases``. One that ``selection`` lacks keeps all its pairs."""
    # The fixed gates too: only their circuits show the gauge in which they are exact.
    inversion = [(), *((name,) for name in request.layout().target.gates)]
    blocks: dict[tuple[Word, int], tuple[int, ...] | None] = {(g, 1): None for g in inversion}
    for base in bases:
        pairs = tuple(sorted(selection[base])) if base in selection else None
        blocks.setdefault((base.germ, base.power), pairs)
    return tuple((germ, power, pairs) for (germ, power), pairs in blocks.items())
