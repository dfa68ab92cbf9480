"""What a fit of leakage assumed, in words."""

import numpy as np
import pandas as pd

from qiskit_gst.core.basis import Array
from qiskit_gst.core.readings import UNKNOWN, LeakedReadout
from qiskit_gst.leakage.leak_tables import SIGNIFICANT, is_ambiguous, leaked_readout
from qiskit_gst.leakage.model import LeakyFit

LEFT_OUT = (
    "Aer has no third level, so the noise model leaves out leakage and seepage. It holds each "
    "gate's error where nothing leaks, and reads a 2 as a 1. To simulate the leakage, pass "
    "estimate.gate_set to simulate."
)
_AMBIGUOUS = (
    " Two outcomes show coherent leakage only in the circuits where it builds up, so its size, and "
    "its part of each infidelity, may be off by a factor of two. A third outcome would fix it."
)


def model_name(fit: LeakyFit) -> str:
    """Return what results call the model."""
    if fit.model.phases is not None:
        return "three-level Lindblad"
    return f"{fit.model.qubits.name} + leakage"


def assumption_text(fit: LeakyFit) -> str:
    """Return the assumption about how the leaked level reads."""
    chances, widths = leaked_readout(fit), fit.model.assumed.readout_widths
    texts = [_reading(*own) for own in zip(fit.readings, chances, widths, strict=True)]
    if len(set(texts)) > 1:
        told = " ".join(f"Qubit {k}'s level 2 {text}." for k, text in enumerate(texts))
    else:
        told = f"Level 2 {texts[0]}."
    return f"{told} To change that, give leaked_readout." + _AMBIGUOUS * is_ambiguous(fit)


def growth_text(by_depth: pd.DataFrame) -> str:
    """Say how the readings of 2 grow with depth, if they clearly do. This rests on no model."""
    if "observed" not in by_depth or len(by_depth) < 2:
        return ""
    # The shallower half of the depths, against the deepest two.
    ends = by_depth.iloc[: len(by_depth) // 2], by_depth.iloc[max(len(by_depth) - 2, 1) :]
    means = [np.average(end["observed"], weights=end["circuits"]) for end in ends]
    bars = [
        np.linalg.norm(end["observed_std"] * end["circuits"]) / end["circuits"].sum()
        for end in ends
    ]
    if not means[1] - means[0] > SIGNIFICANT * np.hypot(*bars):
        return ""
    return (
        f"Readings with a 2 grow from {means[0]:.2%} of the shots in shallow circuits to "
        f"{by_depth['observed'].iloc[-1]:.2%} at depth {by_depth.index[-1]:,}."
    )


def _reading(reading: LeakedReadout, chances: Array, widths: Array) -> str:
    if isinstance(reading, dict):
        parts = [f"as {digit} with chance {p:.3g}" for digit, p in sorted(reading.items()) if p]
        return f"is taken to read {' and '.join(parts)}"
    if reading == UNKNOWN:
        return "reads in an unknown way, so the size of the leakage is not determined"
    if reading != "2":
        return f"is taken to read as {reading}, at least as reliably as level {reading} does"
    if widths[1] > 0.05 or widths[0] > 0.01:
        return f"is taken to read as 2, but the counts put that chance at {chances[2]:.0%}"
    return "is taken to read as 2 in all but a few percent of shots"
