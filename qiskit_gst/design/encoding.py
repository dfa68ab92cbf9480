"""A design's circuits as plain JSON values, and back."""

from collections.abc import Mapping
from typing import Any

from qiskit_gst.core.checks import whole_number
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.sequences import as_word
from qiskit_gst.design.blueprint import Circuits
from qiskit_gst.design.depths import Plaquette, checked_depth, depth_ladder
from qiskit_gst.design.fiducials import Side, known_gates
from qiskit_gst.design.request import MAX_CIRCUITS
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.layout import Layout


def encode_circuits(circuits: Circuits) -> dict[str, Any]:
    """Return the circuits as lists, strings and numbers."""
    return {
        "prep_fiducials": list(map(list, circuits.preps)),
        "meas_fiducials": list(map(list, circuits.meas)),
        "germs": list(map(list, circuits.germs)),
        "depths": list(circuits.depths),
        # Pair k is preparation fiducial k // M with measurement fiducial k % M, of M.
        "bases": [
            {"germ": list(germ), "power": power, "pairs": None if pairs is None else list(pairs)}
            for germ, power, pairs in circuits.blocks
        ],
        "first_leakage_base": circuits.leakage_start,
    }


def decode_circuits(saved: dict[str, Any], layout: Layout) -> Circuits:
    """Check what ``encode_circuits`` returned against the design's gates."""
    preps = Side(layout, True).accept(saved["prep_fiducials"], "the saved design")
    meas = Side(layout, False).accept(saved["meas_fiducials"], "the saved design")
    if (len(preps), len(meas)) != (len(saved["prep_fiducials"]), len(saved["meas_fiducials"])):
        raise GSTError("The saved Design is damaged: it lists a fiducial twice.")
    if len(saved["bases"]) * len(preps) * len(meas) > MAX_CIRCUITS:
        raise GSTError(f"The saved Design is past the limit of {MAX_CIRCUITS:,} circuits.")
    germs = tuple(map(as_word, saved["germs"]))
    depths = depth_ladder(None, 2, saved["depths"])
    blocks = tuple(_block(base, len(preps) * len(meas), depths[-1]) for base in saved["bases"])
    for germ in [*germs, *(block[0] for block in blocks)]:
        known_gates(germ, layout, "the saved design")
    if (start := saved.get("first_leakage_base")) is not None:
        start = whole_number(start, "first_leakage_base")
    return Circuits(preps, meas, germs, depths, blocks, start)


def decode_gate_set(saved: dict[str, Any], key: str) -> GateSet:
    """Return one of a design's gate sets, with the default preparation and measurement first.

    Format 1 loses their order if its keys are sorted. They are the ones that no fiducial names.
    """
    gate_set = GateSet._decode(saved[key])
    named = {name for word in saved["prep_fiducials"] + saved["meas_fiducials"] for name in word}

    def default_first(natives: Mapping[str, Any]) -> dict[str, Any]:
        return dict(sorted(natives.items(), key=lambda item: item[0] in named))

    spam = default_first(gate_set.preparations), default_first(gate_set.measurements)
    return GateSet({**gate_set.gates, **gate_set.instruments}, *spam)


def _block(base: dict[str, Any], pair_count: int, deepest: int) -> Plaquette:
    germ, power, pairs = as_word(base["germ"]), checked_depth(base["power"], "power"), base["pairs"]
    if pairs is not None:
        pairs = tuple(whole_number(pair, "A fiducial pair", minimum=0) for pair in pairs)
    if len(germ) * power > deepest or max(pairs or [0]) >= pair_count:
        raise GSTError("The saved Design is damaged: a circuit lies outside its depths or pairs.")
    return germ, power, pairs
