"""Significant errors, and how they and their error bars are written."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M"}


@dataclass(frozen=True)
class Finding:
    """One significant error.

    Attributes:
        gate: The gate that has it.
        kind: ``"coherent"``, ``"stochastic"`` or ``"other"``.
        size: The diamond distance that it alone would cause.
        text: A sentence that begins with the gate's name.
        infidelity: The average gate infidelity that it alone would cause.
        infidelity_std: The error bar of that, unless the sentence has one.
    """

    gate: str
    kind: str
    size: float
    text: str
    infidelity: float | None = None
    infidelity_std: float = 0.0


def ranked(findings: Iterable[Finding], stochastic: float = 0.0) -> pd.DataFrame:
    """Return findings as a table, the largest first. Each sentence ends with its infidelity.

    ``attrs["coherent_share"]`` is the share of the coherent ones, beside the gates' whole
    ``stochastic`` infidelity, significant or not.
    """
    rows, coherent = [], 0.0
    for found in sorted(findings, key=lambda found: -found.size):
        text, cost, bar = found.text, found.infidelity, found.infidelity_std
        if cost is not None:
            coherent += cost * (found.kind == "coherent")
            rounded = f"{cost:.1e}".replace("e-0", "e-")
            text += f": infidelity {with_error(cost, bar, scientific=True) if bar else rounded}"
        rows.append((found.gate, found.kind, found.size, text))
    table = pd.DataFrame(rows, columns=["gate", "kind", "size", "text"])
    table.attrs["coherent_share"] = float(coherent / (coherent + stochastic + 1e-300))
    return table


def with_unit(value: float, bar: float, unit: str) -> str:
    """Write a value and its error bar in a unit with a prefix, such as ``61 ± 3 µs``."""
    size = np.fmax(abs(value), bar)
    power = int(np.clip(np.floor(np.log10(size) / 3), -3, 2)) if 0 < size < np.inf else 0
    power = max(power, 0) if unit == "Hz" else power
    value, bar = value / 1e3**power, bar / 1e3**power
    text = f"{value:z.3g}" if np.isnan(bar) else with_error(value, bar)
    return f"{text} {_PREFIXES[power]}{unit}"


def with_error(value: float, bar: float, *, scientific: bool = False) -> str:
    """Write a value to the digits that its error bar supports, such as ``(1.30 ± 0.02)e-3``."""
    if not (np.isfinite(value) and np.isfinite(bar)):
        return "undefined"
    if max(abs(value), bar) < 1e-13:
        return "0"
    exponent = int(np.floor(np.log10(max(abs(value), bar)))) if scientific else 0
    value, bar = value / 10.0**exponent, bar / 10.0**exponent
    if bar < 1e-9 * abs(value):
        text = f"{value:.6g}"
        return f"{text}e{exponent}" if exponent else text
    # Two digits where the bar begins with a 1, and one otherwise.
    digits = max(0, -int(np.floor(np.log10(bar / 1.95))))
    text = f"{value:z.{digits}f} ± {bar:.{digits}f}"
    return f"({text})e{exponent}" if exponent else text
