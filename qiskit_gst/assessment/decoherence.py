"""A gate's stochastic error, divided among relaxation, dephasing and the rest, free of gauge.

Only the part of an error generator that commutes with the gate's own rotation belongs to the gate
alone. That part is the same whether the noise acts during the pulse or after it, and on a qubit it
holds both decay rates: along the axis, and across it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, null_space

from qiskit_gst.assessment.controls import GateControls
from qiskit_gst.assessment.findings import Finding, with_unit
from qiskit_gst.assessment.measured import Measured
from qiskit_gst.core import basis, generators
from qiskit_gst.core.basis import Array, dagger
from qiskit_gst.forward.layout import Layout

# The error bars by which all the gates together must show that a qubit relaxes.
_POOLED = 3.0
# Once a qubit is known to relax, this many error bars are enough to say so of another gate.
_CORROBORATED = 1.0
# Noise that follows a quarter turn looks like π/4 of itself during it.
_MOST = 0.7


@dataclass(frozen=True, eq=False)
class Decay:
    """The stochastic error of one use of a gate.

    Attributes:
        total: Σ s, which is the process infidelity that it causes.
        flips: The rate of each Pauli error, averaged over the gate's rotation.
        longitudinal: For each qubit, the gate's duration over T1.
        transverse: For each qubit, the gate's duration over T2.
        shifts: For each qubit, the pull towards |0>, if it acts during the gate and if it follows.
    """

    total: Measured
    flips: Measured
    longitudinal: Measured
    transverse: Measured
    shifts: tuple[Measured, Measured]


def decays(
    layout: Layout, controls: Mapping[str, GateControls], rates: Mapping[str, Measured]
) -> dict[str, Decay]:
    """Return the decay of each gate in ``rates``, which holds its error generator's rates."""
    if not rates:
        return {}
    axes, qubits = layout.width - 1, layout.target.num_qubits or 0
    parts = {name: found.combined(_weights(controls[name])[0]) for name, found in rates.items()}
    columns = Measured.stacked([part[-axes:] for part in parts.values()])
    held = [np.eye(axes) - layout.target.gates[name][1:, 1:] for name in layout.fixed_gates]
    moves = np.vstack([np.eye(axes) - layout.target.gates[name][1:, 1:] for name in rates])
    moves = moves @ null_space(np.vstack([np.zeros((1, axes)), *held]), 1e-8)
    shifts = []
    for patterns in zip(*(_weights(controls[name])[1:] for name in rates), strict=True):
        seen = block_diag(*patterns)
        seen = seen - moves @ np.linalg.pinv(moves, 1e-8) @ seen
        shifts.append(columns.combined(_coefficients(seen)))
    found = {}
    for k, (name, part) in enumerate(parts.items()):
        own, flips = slice(k * qubits, (k + 1) * qubits), part[:axes]
        found[name] = Decay(
            flips.combined(np.ones((1, axes)))[0],
            flips,
            part[axes : axes + qubits],
            part[axes + qubits : axes + 2 * qubits],
            (shifts[0][own], shifts[1][own]),
        )
    return found


@lru_cache(maxsize=256)
def _weights(controls: GateControls) -> tuple[Array, Array, Array]:
    """Return the weights of the rates in the flips, the decays and the generator's first column.

    Also return that column under relaxation of each qubit, during the gate and after it.
    """
    d = controls.dimension
    axes, qubits = d * d - 1, basis.qubit_count(d) or 0
    turning = 2 * basis.sandwich(controls.hamiltonian, np.eye(d)).imag
    speeds, modes = np.linalg.eigh(1j * turning)

    def averaged(matrices: Array) -> Array:
        kept = np.abs(speeds[:, None] - speeds) < 1e-6
        mean = modes @ (dagger(modes) @ matrices @ modes * kept) @ dagger(modes)
        return mean.real.reshape(len(matrices), d**4)

    letters = np.arange(d * d) // 4 ** np.arange(qubits)[:, None] % 4
    # Depolarisation of a whole pair is neither qubit's T1 or T2.
    shrinking = [
        letters == 3,
        np.isin(letters, (1, 2)),
        np.tile(np.arange(d * d) > 0, (qubits > 1, 1)),
    ]
    patterns = -np.concatenate(shrinking).astype(float)[:, None] * np.eye(d * d)
    flips = generators.dual_generators(d)[axes : 2 * axes].reshape(axes, d * d, d * d)
    weights = [
        averaged(flips),
        _coefficients(averaged(patterns).T)[: 2 * qubits],
        np.eye(d**4)[d * d :: d * d],
    ]
    after = np.eye(d * d)[:, 3 * 4 ** np.arange(qubits)]
    mean = np.exp(-0.5j * speeds) * np.sinc(speeds / (2 * np.pi))
    during = ((modes * mean) @ dagger(modes)).real @ after
    flat = generators.elementary_generators(d).reshape(-1, d**4)
    return np.vstack(weights) @ flat.T, during[1:], after[1:]


def _coefficients(patterns: Array) -> Array:
    """Return the least-squares weights of columns. They are NaN for one that others can mimic."""
    squares, vectors = np.linalg.eigh(patterns.T @ patterns)
    seen = squares > 1e-6
    weights = (vectors[:, seen] / squares[seen]) @ vectors[:, seen].T @ patterns.T
    weights[(vectors[:, ~seen] ** 2).sum(axis=1) > 1e-6] = np.nan
    return weights


def coherence_table(
    found: Mapping[str, Decay], durations: Mapping[str, float] | None
) -> pd.DataFrame:
    """Return T1 and T2 in seconds, and a 95% lower limit, for each gate that takes time."""
    rows = []
    for name, decay in found.items():
        if seconds := (durations or {}).get(name):
            for q in range(len(decay.longitudinal.data)):
                times = (_time(rate[q], seconds) for rate in (decay.longitudinal, decay.transverse))
                rows.append((name, q, *(cell for time in times for cell in time)))
    columns = [f"{time}{end}" for time in ("t1", "t2") for end in ("", "_std", "_lower")]
    table = pd.DataFrame(rows, columns=["gate", "qubit", *columns])
    return table.set_index(["gate", "qubit"]).sort_index()


def _time(rate: Measured, seconds: float) -> tuple[float, float, float]:
    value, bar = float(np.maximum(rate.value, 0)), float(rate.std)
    time = seconds / value if value else np.inf
    limit = value + 1.645 * bar
    return time, time * bar / value if value else np.inf, seconds / limit if limit else np.inf


def stochastic_findings(
    found: Mapping[str, Decay], d: int, durations: Mapping[str, float] | None, needed: float
) -> Iterator[Finding]:
    """Yield each gate's causes of stochastic error that are ``needed`` error bars from zero."""
    qubits = range(basis.qubit_count(d) or 0)
    known = [_relaxing(list(found.values()), q, needed) for q in qubits]
    for name, decay in found.items():
        seconds, rest = (durations or {}).get(name), decay.total
        causes = list(_dominant(decay, d, needed)) or [
            cause for q in qubits for cause in _local(decay, q, known[q], seconds, needed)
        ]
        for _, part, _ in causes:
            rest = rest - part
        if rest.score > needed:
            causes.append(_remainder(decay, rest, bool(causes), known, seconds, needed))
        for words, part, distance in causes:
            value, bar = float(part.value), float(part.std)
            cost = d / (d + 1)
            yield Finding(
                name, "stochastic", distance * value, f"{name} {words}", cost * value, cost * bar
            )


# Words, the process infidelity, and the diamond distance for each unit of that.
_Cause = tuple[str, Measured, float]


def _dominant(decay: Decay, d: int, needed: float) -> Iterator[_Cause]:
    """Yield a Pauli error that outweighs all the others together, unless it is plain dephasing."""
    k = int(np.argmax(decay.flips.value))
    pauli = basis.basis_labels(d)[1 + k]
    if (2 * decay.flips[k] - decay.total).score > needed and pauli.replace("I", "") != "Z":
        effect = "flips" if {"X", "Y"} & set(pauli) else "dephases"
        yield f"{effect}, by {pauli} errors", decay.flips[k], 1.0


def _remainder(
    decay: Decay,
    rest: Measured,
    other: bool,
    known: list[str | None],
    seconds: float | None,
    needed: float,
) -> _Cause:
    """Name what is left of a gate's error, which is better known than any part of it."""
    if other:
        return "has other stochastic errors", rest, 1.0
    if ways := {q: way for q, way in enumerate(known) if way is not None}:
        for q, way in ways.items():
            relaxes = _best_sign(decay, q, way).score > _CORROBORATED
            rest = rest - 0.5 * float(relaxes) * decay.longitudinal[q]
        if rest.score < 2:
            time = _timed("T1", 2 * decay.total, seconds) if len(known) == 1 else ""
            return f"relaxes{min(ways.values())}{time}", decay.total, 2.0
    count = len(decay.flips.data)
    uneven = decay.flips.combined(np.eye(count) - 1 / count)
    slight = np.linalg.norm(uneven.value) < 0.2 * np.linalg.norm(decay.flips.value)
    even = not ways and (slight or np.abs(uneven.score).max() < needed)
    return "has stochastic errors" + (", like depolarisation" if even else ""), decay.total, 1.0


def _timed(label: str, rate: Measured, seconds: float | None) -> str:
    return f" ({label} = {with_unit(*_time(rate, seconds)[:2], 's')})" if seconds else ""


def _best_sign(decay: Decay, q: int, way: str) -> Measured:
    """Return the clearest measure of a qubit's relaxation, which goes the given way."""
    *shifts, skew = _signs(decay, q)
    signs = [(-1 if "1" in way else 1) * shift for shift in shifts]
    return max([*signs, skew], key=lambda sign: float(sign.score))


def _signs(decay: Decay, q: int) -> list[Measured]:
    """Return three measures of relaxation. The last is from T1 being shorter than T2."""
    return [
        decay.shifts[0][q],
        decay.shifts[1][q],
        2 * (decay.longitudinal[q] - decay.transverse[q]),
    ]


def _relaxing(found: list[Decay], q: int, needed: float) -> str | None:
    """Say which way a qubit relaxes, from all its gates. That may be unknown, or not at all."""
    scores = []
    for parts in zip(*(_signs(decay, q) for decay in found), strict=True):
        each = Measured.stacked(parts)
        pooled = each.combined(np.nan_to_num(1 / (each.std + 1e-9) ** 2)[None] * 1e-9)
        scores.append(np.append(each.score / needed, pooled.score / _POOLED))
    if not scores:
        return None
    shifts = np.concatenate(scores[:2])
    if np.abs(shifts).max() > 1:
        return f" towards |{int(shifts.max() < -shifts.min())}>"
    return "" if scores[2].max() > 1 else None


def _local(
    decay: Decay, q: int, way: str | None, seconds: float | None, needed: float
) -> Iterator[_Cause]:
    """Yield the relaxation and the dephasing of one qubit."""
    first, second = decay.longitudinal[q], decay.transverse[q]
    where = f" qubit {q}" if len(decay.longitudinal.data) > 1 else ""
    dephasing = second - first
    if way is not None:
        best = _best_sign(decay, q, way)
        if best.score > _CORROBORATED:
            most = (_MOST * first - best).score < 2
            relaxation = first if most and first.score > needed else best
            if relaxation.score > needed and decay.total.score > _CORROBORATED:
                dephasing = dephasing + 0.5 * relaxation
                yield (
                    f"relaxes{where}{way}{_timed('T1', relaxation, seconds)}",
                    0.5 * relaxation,
                    2.0,
                )
    if dephasing.score > needed:
        yield f"dephases{where}{_timed('T2', second, seconds)}", 0.5 * dephasing, 1.0
