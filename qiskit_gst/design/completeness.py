"""Whether a design can see everything: the spans of its fiducials and what its germs amplify."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_gst.core.basis import Array, basis_labels
from qiskit_gst.core.checks import listing
from qiskit_gst.core.sequences import Word
from qiskit_gst.design.amplification import Amplifier
from qiskit_gst.design.collapses import collapse_gaps, unitary_part
from qiskit_gst.design.depths import BaseCircuit, Plaquette
from qiskit_gst.design.fiducials import Side, direction_names
from qiskit_gst.design.greedy import Probe
from qiskit_gst.exceptions import public
from qiskit_gst.forward.layout import Layout

_NAMED = 4
# A singular value of the fiducials that shot noise would hide. Good ones are near 1.
_FAINT = 0.03


@public
@dataclass(frozen=True)
class DesignCheck:
    """What ``Design.check`` found. Printing it gives a summary.

    Attributes:
        required_span: The d² directions that the states, and the effects, must span.
        prep_span: The directions spanned by the states that the fiducials prepare.
        meas_span: The directions spanned by the effects that they measure.
        amplifiable: The directions of the free unitary gates that are not gauge.
        amplified: Those that the deepest circuits amplify, with the fiducial pairs that are kept.
        missing: A sentence for each thing that is lacking.
    """

    required_span: int
    prep_span: int
    meas_span: int
    amplifiable: int
    amplified: int
    missing: tuple[str, ...]

    @property
    def complete(self) -> bool:
        """Whether the design is informationally and amplificationally complete."""
        return not self.missing

    def __str__(self) -> str:
        lines = [
            f"Prepared states span {self.prep_span} of {self.required_span} directions.",
            f"Measured effects span {self.meas_span} of {self.required_span} directions.",
            f"The circuits amplify {self.amplified} of {self.amplifiable} directions.",
        ]
        return "\n".join([*lines, *(self.missing or ["The design is complete."])])


def fiducial_gaps(side: Side, fiducials: Sequence[Word]) -> list[str]:
    """Name the directions, and the preparations or measurements, that fiducials leave out."""
    kind, found = "preparation" if side.preparing else "measurement", []
    if len(missing := side.unreached(fiducials)):
        names = listing(direction_names(missing, side.layout.dimension), 16)
        found.append(f"The {kind} fiducials do not reach {names}.")
    elif len(faint := side.unreached(fiducials, _FAINT)):
        names = listing(direction_names(faint, side.layout.dimension), 16)
        found.append(f"The {kind} fiducials barely reach {names}, so errors will be large.")
    natives = list(side.natives)
    ends = [side.turned(word)[0] if word else "" for word in fiducials]
    used = {end if end in natives else natives[0] for end in ends}
    if unused := [name for name in natives if name not in used]:
        found.append(f"No fiducial uses the {kind} {listing(unused)}.")
    return found


def germ_gaps(amplifier: Amplifier, germs: Sequence[Word]) -> list[str]:
    """Name what the germs would not amplify even with all fiducial pairs."""
    missing = amplifier.unamplified(germs)
    if not len(missing):
        return []
    return [f"The germs do not amplify {_described(missing, amplifier.layout)}."]


def check_design(
    layout: Layout,
    preps: Sequence[Word],
    meas: Sequence[Word],
    germs: Sequence[Word],
    blocks: Sequence[Plaquette],
) -> DesignCheck:
    """Check the circuits in ``blocks``, at the ideal gates of ``layout``."""
    untested, layout = collapse_gaps(layout, blocks), unitary_part(layout)
    germs = [germ for germ in germs if layout.target.gates.keys() >= set(germ)]
    amplifier, sides = Amplifier(layout), (Side(layout, True), Side(layout, False))
    deepest: Mapping[Word, Plaquette] = {
        block[0]: block for block in sorted(blocks, key=lambda block: block[1]) if block[0] in germs
    }
    everything = range(len(preps) * len(meas))
    selection = {
        BaseCircuit(germ, power, power * len(germ), True): list(
            everything if kept is None else kept
        )
        for germ, power, kept in deepest.values()
    }
    unseen = Probe(amplifier, preps, meas, list(selection)).unseen(selection)
    missing = fiducial_gaps(sides[0], preps) + fiducial_gaps(sides[1], meas)
    if len(unseen):
        missing += germ_gaps(amplifier, germs) or [
            f"The circuits do not amplify {_described(unseen, layout)}."
        ]
        if absent := [" ".join(germ) for germ in germs if germ not in deepest]:
            missing.append(
                f"The maximum depth is too small for the germs {listing(absent, _NAMED)}."
            )
    return DesignCheck(
        required_span=layout.width,
        prep_span=layout.width - len(sides[0].unreached(preps)),
        meas_span=layout.width - len(sides[1].unreached(meas)),
        amplifiable=amplifier.amplifiable,
        amplified=amplifier.amplifiable - len(unseen),
        missing=(*missing, *untested),
    )


def _described(directions: Array, layout: Layout) -> str:
    """Count directions, and name the transfer-matrix entries that lie most within them."""
    labels = basis_labels(layout.dimension)
    entries = [f"{g}[{a},{b}]" for g in layout.free_gates for a in labels[1:] for b in labels]
    shares = np.round(np.sum(directions**2, axis=0), 6)
    worst = [entries[k] for k in np.argsort(-shares, kind="stable")[:_NAMED] if shares[k] > 0]
    count = f"{len(directions)} direction{'s' * (len(directions) > 1)}"
    return f"{count}, mostly in the transfer-matrix entries {', '.join(worst)}"
