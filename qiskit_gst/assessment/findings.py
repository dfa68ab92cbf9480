"""The largest errors of each gate, in words that say what to do about them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from qiskit_gst.assessment.gate_views import GateView
from qiskit_gst.assessment.metrics import oriented
from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.generators import generator_labels

_PER_KIND = 3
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


def ranked(findings: Iterable[Finding]) -> pd.DataFrame:
    """Return findings as a table, the largest first. Each sentence ends with its infidelity."""
    rows = []
    for found in sorted(findings, key=lambda found: -found.size):
        text, cost, bar = found.text, found.infidelity, found.infidelity_std
        if cost is not None:
            rounded = f"{cost:.1e}".replace("e-0", "e-")
            text += f": infidelity {with_error(cost, bar, scientific=True) if bar else rounded}"
        rows.append((found.gate, found.kind, found.size, text))
    return pd.DataFrame(rows, columns=["gate", "kind", "size", "text"])


def with_unit(value: float, bar: float, unit: str) -> str:
    """Write a value and its error bar in a unit with a prefix, such as ``61 ± 3 µs``."""
    size = np.fmax(abs(value), bar)
    power = int(np.clip(np.floor(np.log10(size) / 3), -3, 2)) if 0 < size < np.inf else 0
    power = max(power, 0) if unit == "Hz" else power
    value, bar = value / 1e3**power, bar / 1e3**power
    text = f"{value:z.3g}" if np.isnan(bar) else with_error(value, bar)
    return f"{text} {_PREFIXES[power]}{unit}"


@dataclass(frozen=True, eq=False)
class _Term:
    """A linear combination of rates. ``size`` is roughly the diamond distance per unit of it."""

    kind: str
    weights: Array
    size: float
    words: str


def findings_table(views: list[GateView]) -> pd.DataFrame:
    """Return the errors that stand clear of their error bars, the largest first."""
    rows = []
    for view in views:
        rates, deviations = view.rates()
        if view.rows is None:
            continue
        if np.isnan(rates).any():
            rows.append((view.name, "other", 1.0, f"{view.name} is nothing like its target"))
            continue
        terms = list(_terms(view, rates, deviations))
        # Among all the terms of a perfect gate set, a false finding appears once in a hundred.
        needed = -ndtri(0.005 / (len(terms) * len(views)))
        found = []
        for term in terms:
            value = float(term.weights @ rates)
            bar = float(np.linalg.norm(deviations @ term.weights))
            if (abs(value) if term.kind == "coherent" else value) > needed * bar + 1e-9:
                text = term.words.format(
                    way="over" if value > 0 else "under",
                    mrad=with_error(1e3 * value, 1e3 * bar),
                    abs_mrad=with_error(1e3 * abs(value), 1e3 * bar),
                    rate=with_error(value, bar, scientific=True),
                )
                found.append((view.name, term.kind, abs(value) * term.size, f"{view.name} {text}"))
        found.sort(key=lambda row: -row[2])
        for kind in ("coherent", "stochastic"):
            rows += [row for row in found if row[1] == kind and row[2] > found[0][2] / 100][
                :_PER_KIND
            ]
    table = pd.DataFrame(rows, columns=["gate", "kind", "size", "text"])
    return table.sort_values("size", ascending=False, kind="stable", ignore_index=True)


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


def _terms(view: GateView, rates: Array, deviations: Array) -> Iterator[_Term]:
    d, axes = round(len(view.gate) ** 0.5), len(view.gate) - 1
    labels, units = generator_labels(d), np.eye(len(rates))
    paulis, turns, flips = basis.basis_labels(d)[1:], 2 * units[:axes], units[axes : 2 * axes]

    if (axis := _own_axis(view.ideal)) is not None:
        yield _Term("coherent", axis @ turns, 0.5, "{way}-rotates by {abs_mrad} mrad")
        turns = turns - np.outer(axis, axis @ turns)
    for pauli, turn in zip(paulis, turns, strict=True):
        yield _Term("coherent", turn, 0.5, f"adds a rotation of {{mrad}} mrad about {pauli}")

    uneven = flips - flips.mean(axis=0)
    spread = np.linalg.lstsq(uneven @ deviations.T, uneven @ rates, rcond=1e-6)[0]
    even = np.linalg.norm(uneven @ rates) < 0.2 * np.linalg.norm(flips @ rates)
    if even or spread @ spread < chdtri(axes - 1, 1e-3):
        words = "has stochastic errors, like depolarisation, at a total rate of {rate}"
        yield _Term("stochastic", flips.sum(axis=0), 1, words)
    else:
        yield _Term(
            "stochastic", flips.sum(axis=0), 1, "has stochastic errors at a total rate of {rate}"
        )
        for pauli, flip in zip(paulis, flips, strict=True):
            effect = "dephases" if set(pauli) <= set("IZ") else "flips"
            yield _Term("stochastic", flip, 1, f"{effect}: a rate of {{rate}} for {pauli} errors")

    qubits = basis.qubit_count(d) or 0
    for qubit in range(qubits):
        x, y = ("I" * (qubits - 1 - qubit) + letter + "I" * qubit for letter in "XY")
        where = f" qubit {qubit}" if qubits > 1 else ""
        decay = -4 * units[labels.index(("A", f"{x},{y}"))]
        for sign, level in ((1, 0), (-1, 1)):
            words = f"relaxes{where} towards |{level}> at a net rate of {{rate}}"
            yield _Term("stochastic", sign * decay, 0.5, words)


def _own_axis(ideal: Array) -> Array | None:
    """Return the unit Pauli vector that an ideal gate rotates about, if it is a plain rotation."""
    unitary = basis.nearest_unitary(ideal)
    d = len(unitary)
    trace = np.trace(unitary) / d
    traceless = unitary - trace * np.eye(d)
    if (size := np.linalg.norm(traceless) / np.sqrt(d)) < 1e-7:
        return None
    # U = phase (cos a - i sin a N) with N² = 1, and a is at most a quarter turn.
    half_turn = abs(trace) < 1e-7
    phase = np.sqrt(-np.trace(traceless @ traceless) + 0j) if half_turn else trace
    generator = 1j * traceless / size * np.exp(-1j * np.angle(phase))
    hermitian = np.allclose(generator, basis.dagger(generator), atol=1e-6)
    if not (hermitian and np.allclose(generator @ generator, np.eye(d), atol=1e-6)):
        return None
    axis = basis.to_vector(generator)[1:] / np.sqrt(d)
    return oriented(axis) if half_turn else axis
