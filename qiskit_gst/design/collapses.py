"""The circuits of mid-circuit measurements and resets, the gates whose ideal is not unitary.

They erase what they act on, so repeating them amplifies little, and each measurement doubles a
circuit's outcomes. Linear inversion measures them. A few repeats, alone and in turn with each other
gate, test that they act the same way each time. All else is designed on the unitary gates alone.
"""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np

from qiskit_gst.core.checks import listing
from qiskit_gst.core.gate_set import GateSet, branches
from qiskit_gst.core.sequences import Word
from qiskit_gst.design.depths import Plaquette
from qiskit_gst.design.fiducials import Side
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.layout import Layout

# Where reported errors choose the depths, these slow and noisy gates stop here.
COLLAPSE_DEPTH = 16
# The most combinations of mid-circuit results in a circuit, if that allows two of one instrument.
_MOST_BRANCHES = 8
_MOST_REPEATS = 3
# The measurement fiducials after each preparation, for a gate alone and for longer germs.
_ALONE, _MIXED = 3, 1


def collapsing(layout: Layout) -> list[str]:
    """Return the instruments and resets, fixed ones too."""
    return [name for name in layout.target.gates if name not in layout.unitary_gates]


def unitary_part(layout: Layout) -> Layout:
    """Return the layout without its instruments and resets."""
    target, kept = layout.target, layout.unitary_gates
    if len(kept) == len(target.gates):
        return layout
    if not kept:
        raise GSTError(
            f"These gates cannot be informationally complete: {listing(target.gates)} only measure "
            "or reset. Add unitary gates, from which the fiducials are made."
        )
    gates = {name: target.gates[name] for name in kept}
    fixed = [name for name in layout.fixed_gates if name in kept]
    return Layout(GateSet(gates, target.preparations, target.measurements), fixed)


def collapse_germs(layout: Layout) -> tuple[Word, ...]:
    """Return each free instrument or reset alone, and in turn with each other free gate."""
    own = [name for name in layout.free_gates if name not in layout.unitary_gates]
    pairs = [(a, b) for k, a in enumerate(own) for b in layout.free_gates if b not in own[: k + 1]]
    most = _branch_limit(layout)
    return (*((name,) for name in own), *(g for g in pairs if _branch_count(layout, g) <= most))


def collapse_blocks(
    layout: Layout,
    stops: Mapping[Word, int],
    depths: Sequence[int],
    fiducials: tuple[int, int],
    reduce: bool,
) -> tuple[Plaquette, ...]:
    """Return the circuits of linear inversion for each such gate, then those of their germs.

    Args:
        layout: All the gates.
        stops: The maximum depth of each germ that plays such a gate.
        depths: The design's depths.
        fiducials: The numbers of preparation and of measurement fiducials.
        reduce: Keep only some fiducial pairs, in which every fiducial takes an equal part.
    """
    blocks: list[Plaquette] = [((name,), 1, None) for name in collapsing(layout)]
    preps, meas = fiducials
    for germ, stop in stops.items():
        kept = min(_ALONE if len(germ) == 1 else _MIXED, meas)
        for power in _powers(layout, germ, stop, depths):
            shifts = [len(blocks) + k * meas // kept for k in range(kept)]
            pairs = sorted(p * meas + (p + shift) % meas for p in range(preps) for shift in shifts)
            blocks.append((germ, power, tuple(pairs) if reduce else None))
    return tuple(blocks)


def collapse_gaps(layout: Layout, blocks: Sequence[Plaquette]) -> list[str]:
    """Name the free instruments and resets that no circuit plays twice."""
    once = [
        name
        for name in collapsing(layout)
        if name in layout.free_gates and all(g.count(name) * power < 2 for g, power, _ in blocks)
    ]
    return [f"No circuit repeats {listing(once)}, so nothing tests it."] if once else []


def _powers(layout: Layout, germ: Word, stop: int, depths: Sequence[int]) -> list[int]:
    count, most = _branch_count(layout, germ), _branch_limit(layout)
    if count > most:
        raise GSTError(
            f"The germ {' '.join(germ)!r:.80} has {count:,} combinations of mid-circuit results, "
            f"and a design allows {most} in a circuit."
        )
    whole = Side(layout, preparing=True).matrix(germ)
    if count == 1 and np.linalg.matrix_rank(whole, tol=0.1) > 1:
        # What a reset leaves alone, such as a neighbour's phase, is amplified as usual.
        powers = {min(depth, stop) // len(germ) for depth in depths}
    else:
        powers = {p for p in range(1, _MOST_REPEATS + 1) if count**p <= most}
    # Linear inversion already holds one such gate beside another that is unitary.
    lone = len(germ) <= 2 and sum(name not in layout.unitary_gates for name in germ) == 1
    return sorted(p for p in powers if lone < p <= stop // len(germ))


def _branch_count(layout: Layout, germ: Word) -> int:
    return prod(len(branches(layout.target, name)) for name in germ)


def _branch_limit(layout: Layout) -> int:
    return max([_MOST_BRANCHES, *(len(maps) ** 2 for maps in layout.target.instruments.values())])
