"""The result of following the knobs through time."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from qiskit_gst.assessment.knobs import knobs_of
from qiskit_gst.assessment.metrics import average_gate_infidelity
from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import listing
from qiskit_gst.diagnosis.directions import Direction
from qiskit_gst.diagnosis.selection import LEVELS
from qiskit_gst.diagnosis.tracking import Timeline, Track
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.forward.layout import Layout


@public
@dataclass(frozen=True, eq=False)
class Drift:
    """How the knobs changed in the course of a run. ``Estimate.drift`` gives one.

    Besides the knobs of ``Estimate.calibration``, each gate has the row ``"infidelity"``, and the
    measurement has rows such as ``"p1_given_0"``.

    Attributes:
        assumption: What was assumed about the times or the order of shots, if anything.
    """

    _table: pd.DataFrame = field(repr=False)
    _trajectories: dict[tuple[str, str], pd.DataFrame] = field(repr=False)
    assumption: str = ""

    @property
    def detected(self) -> bool:
        """Whether any knob changed. A steady device gives a false alarm in 1% of runs."""
        return bool(self._table["detected"].any())

    @property
    def table(self) -> pd.DataFrame:
        """By gate and knob: ``rms`` about the mean, ``rms_std``, ``p_value`` and ``detected``.

        A p-value allows for the search over all the knobs, and for the others that drift. The
        first knob is detected below 0.01, and any further one below 0.001. Where none is
        detected, ``rms`` is what could hide, and its error bar reaches zero.
        """
        return self._table.copy()

    def trajectory(self, gate: str, knob: str) -> pd.DataFrame:
        """Return a knob's smoothed ``value`` and its ``std`` at each ``time``.

        For the readout, the value is the change about its mean.
        """
        if not (isinstance(gate, str) and isinstance(knob, str)) or (
            (gate, knob) not in self._trajectories
        ):
            own = [name for owner, name in self._trajectories if owner == gate]
            known = listing(own or dict.fromkeys(owner for owner, _ in self._trajectories))
            what = f"knob {knob!r} of {gate!r}" if own else f"gate {gate!r}"
            raise GSTError(f"No drift is followed for the {what}. Choose from {known}.")
        return self._trajectories[gate, knob].copy()

    def __repr__(self) -> str:
        moving = [" ".join(label) for label in self._table.index[self._table["detected"]]]
        return f"<Drift: {'in ' + listing(moving) if moving else 'none detected'}>"


def rms_of(track: Track, weights: Array) -> tuple[float, float]:
    """Return a history's root mean square, and the error bar on that."""
    weighted, scaled = weights * track.values, weights[:, None] * track.covariance
    square = max(track.values @ weighted + scaled.trace(), 0.0)
    variance = 4 * weighted @ track.covariance @ weighted + 2 * np.vdot(scaled, scaled.T)
    return float(square**0.5), float(np.sqrt(square + max(variance, 0) ** 0.5) - square**0.5)


def drift_of(
    layout: Layout,
    timeline: Timeline,
    tracks: dict[Direction, Track],
    elements: Array,
    root: Array,
    assumption: str,
) -> Drift:
    """Tabulate histories, about the mean gate set ``elements`` whose covariance has this root."""
    knobs, means = knobs_of(layout), {}
    reading = knobs.at(elements)
    for knob, value, slopes in zip(knobs.knobs, reading.values, reading.jacobian, strict=True):
        means[knob.gate, knob.name] = value, np.linalg.norm(slopes @ root)
    for name in {*layout.free_gates} & {*layout.unitary_gates}:
        rows, ideal = layout.gate_rows(name), layout.target.gates[name]
        value, slopes = average_gate_infidelity(elements[rows].reshape(ideal.shape), ideal)
        means[name, "infidelity"] = value, np.linalg.norm(slopes.ravel() @ root[rows])
    found, trajectories = {}, {}
    for direction, track in tracks.items():
        label = direction.label or ("", "")
        detected = track.leverage is not None and track.p_value < LEVELS["drift"]
        rms, rms_std = rms_of(track, timeline.weights)
        # What is not known of a history adds to its rms, so with no drift that is all there is.
        found[label] = (rms, rms_std if detected else rms, track.p_value, detected)
        mean, bar = means.get(label, (0.0, 0.0))
        bars = np.sqrt(track.covariance.diagonal().clip(0) + bar**2)
        columns = {"time": timeline.times, "value": mean + track.values, "std": bars}
        trajectories[label] = pd.DataFrame(columns)
    index = pd.MultiIndex.from_tuples(found, names=["gate", "knob"])
    table = pd.DataFrame(found.values(), index, ["rms", "rms_std", "p_value", "detected"])
    # pandas warns about look-ups in an index that is not sorted.
    return Drift(table.sort_index(), trajectories, assumption)
