"""The knobs as a table, and in a lab's words."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from qiskit_gst.assessment.findings import Finding, with_error, with_unit
from qiskit_gst.assessment.knobs import Knob
from qiskit_gst.assessment.measured import Measured
from qiskit_gst.core import basis

_WORDS = {
    "angle": "{way}-rotates{on_its_qubit} by {size} mrad",
    "tilt": "has an axis tilt{where} of {signed} mrad towards +Z",
    "phase": "has a drive phase error{where} of {signed} mrad",
    "detuning": "has a detuning{where} of {signed} mrad about Z",
    "conditional_phase": "has a conditional phase error of {signed} mrad",
    "local_phase": "has a local phase of {signed} mrad on qubit {qubit}",
    "drive_phase": "has a drive phase error of {signed} mrad on qubit {qubit}",
    "zz": "has a ZZ error of {signed} mrad",
    "spectator_phase": "turns the spectator, qubit {qubit}, by {signed} mrad about Z",
    "spectator_x": "turns the spectator, qubit {qubit}, by {signed} mrad about X",
    "spectator_y": "turns the spectator, qubit {qubit}, by {signed} mrad about Y",
    "target_x": "turns its target, qubit {qubit}, by {signed} mrad about X",
    "target_y": "turns its target, qubit {qubit}, by {signed} mrad about Y",
    "rotation": "adds a rotation of {signed} mrad about {pauli}",
}
# The angle that one hertz gives in one second. A ZZ of ζ is (E11 - E10 - E01 + E00)/h.
_RADIANS_PER_CYCLE = {"detuning": 2 * np.pi, "spectator_phase": 2 * np.pi, "zz": np.pi}
_UNNAMED_PER_GATE = 3
# Past this error bar, in radians, an angle could be anything.
_WIDEST = 0.5


def calibration_table(
    knobs: tuple[Knob, ...], angles: Measured, durations: Mapping[str, float] | None
) -> pd.DataFrame:
    """Return a row for each named knob. With durations, there are columns in hertz too."""
    rows = []
    for knob, value, bar in readings(knobs, angles):
        if knob.named:
            rate, against = _hertz_per_radian(knob, durations), ", ".join(knob.relative_to)
            text = sentence(knob, value, bar, rate)
            rows.append((knob.gate, knob.name, value, bar, against, text, value * rate, bar * rate))
    columns = ["gate", "knob", "value", "std", "relative_to", "text", "hz", "hz_std"]
    table = pd.DataFrame(rows, columns=columns).set_index(columns[:2])
    # pandas warns about look-ups in an index that is not sorted.
    return table.iloc[:, : 6 if durations else 4].sort_index()


def coherent_findings(
    knobs: tuple[Knob, ...], angles: Measured, durations: Mapping[str, float] | None, needed: float
) -> Iterator[Finding]:
    """Yield each knob that is ``needed`` error bars from zero, and the largest other rotations."""
    unnamed: dict[str, list[Finding]] = {}
    for knob, value, bar in readings(knobs, angles):
        if not abs(value) > needed * bar + 1e-9:
            continue
        d = round((len(knob.effect) + 1) ** 0.5)
        hamiltonian = basis.to_operator(np.sqrt(d) * np.append(0, value * knob.effect) / 2)
        finding = Finding(
            knob.gate,
            "coherent",
            float(np.sin(min(np.ptp(np.linalg.eigvalsh(hamiltonian)), np.pi) / 2)),
            sentence(knob, value, bar, _hertz_per_radian(knob, durations)),
            d
            / (d + 1)
            * float(np.sin(min(abs(value) * np.linalg.norm(knob.effect), np.pi) / 2) ** 2),
        )
        if knob.named:
            yield finding
        else:
            unnamed.setdefault(knob.gate, []).append(finding)
    for found in unnamed.values():
        yield from sorted(found, key=lambda finding: -finding.size)[:_UNNAMED_PER_GATE]


def readings(knobs: tuple[Knob, ...], angles: Measured) -> Iterator[tuple[Knob, float, float]]:
    """Yield each knob, its value and its error bar, which is infinite if it is not determined."""
    bars = angles.std
    return zip(knobs, angles.value, np.where(bars > _WIDEST, np.inf, bars), strict=True)


def _hertz_per_radian(knob: Knob, durations: Mapping[str, float] | None) -> float:
    seconds = (durations or {}).get(knob.gate) or np.nan
    return 1 / (seconds * _RADIANS_PER_CYCLE.get(knob.control.kind, np.nan))


def sentence(knob: Knob, value: float, bar: float, rate: float = np.nan) -> str:
    """Say what a knob does. ``rate`` is its hertz for each radian."""
    if np.isnan(value):
        return f"{knob.gate} has no {knob.name}, since a gate is nothing like its target"
    if np.isinf(bar):
        return f"The circuits do not determine the {knob.name} of {knob.gate}"

    def mrad(angle: float) -> str:
        return f"{1e3 * angle:z.2f}" if np.isnan(bar) else with_error(1e3 * angle, 1e3 * bar)

    control = knob.control
    # Only a layer that drives several qubits numbers its knobs.
    qubit = f" qubit {control.qubit}" if control.name != control.kind else ""
    words = _WORDS[control.kind].format(
        way="over" if value > 0 else "under",
        size=mrad(abs(value)),
        signed=mrad(value),
        qubit=control.qubit,
        on_its_qubit=" about ZX" if control.stage == "after" else qubit,
        where=qubit and f" on{qubit}",
        pauli=control.name.removeprefix("rotation_"),
    )
    hertz = "" if np.isnan(rate) else f" ({with_unit(value * rate, bar * rate, 'Hz')})"
    against = f", relative to {', '.join(knob.relative_to)}" if knob.relative_to else ""
    return f"{knob.gate} {words}{hertz}{against}"
