"""An estimate in a lab's terms: every table that says what is wrong and what to turn."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qiskit_gst.assessment import metrics
from qiskit_gst.assessment.assignment import assignment_table
from qiskit_gst.assessment.calibration import calibration_table, coherent_findings, readings
from qiskit_gst.assessment.decoherence import Decay, coherence_table, decays, stochastic_findings
from qiskit_gst.assessment.error_bars import ErrorBars
from qiskit_gst.assessment.findings import Finding, ranked
from qiskit_gst.assessment.invariants import invariant_table
from qiskit_gst.assessment.knobs import Knob, Knobs, knobs_of
from qiskit_gst.assessment.measured import Measured
from qiskit_gst.core.basis import Array
from qiskit_gst.forward.layout import Layout

# The share of a gate's infidelity that the gauge must decide for that to be worth a note.
_NOTABLE = 0.15


@dataclass(frozen=True, eq=False)
class LabTables:
    """The tables of one gate set. Each method makes a new one from figures that they share.

    Attributes:
        layout: The order of the elements.
        elements: The gate set, in any gauge near the target.
        error_bars: Its scatter.
        durations: The seconds that some gates take.
        reference: The gate against which relative errors are measured.
        unseen: Orthonormal columns: the changes of the elements that no circuit would notice.
    """

    layout: Layout
    elements: Array
    error_bars: ErrorBars
    durations: Mapping[str, float] | None = None
    reference: str | None = None
    unseen: Array | None = None

    def calibration(self) -> pd.DataFrame:
        """Return each named knob."""
        return calibration_table(self._knobs.knobs, self._angles, self.durations)

    def coherence_times(self) -> pd.DataFrame:
        """Return T1 and T2 as seen during each gate whose duration is known."""
        return coherence_table(self._decays, self.durations)

    def assignment_errors(self) -> pd.DataFrame:
        """Return how often each qubit is misread."""
        return assignment_table(self.layout, self.elements, self.error_bars, self.unseen)

    def invariant_rates(self) -> pd.DataFrame:
        """Return the first-order gauge-invariant error rates."""
        return invariant_table(
            self.layout, self.elements, self._rates, self.error_bars, self.unseen
        )

    def findings(self) -> pd.DataFrame:
        """Return the errors that stand clear of their error bars, the largest first."""
        knobs, sound = self._knobs.knobs, self._decays
        tests = len(knobs) + len(sound) * (1 + 4 * (self.layout.target.num_qubits or 0))
        # Among all the tests of a perfect gate set, a false finding appears once in a hundred.
        needed = -ndtri(0.005 / max(tests, 1))
        coherent = coherent_findings(knobs, self._angles, self.durations, needed)
        lost = [name for name in self._rates if name not in sound and not self._is_open(name)]
        d = self.layout.dimension
        stochastic = d / (d + 1) * sum(max(float(decay.total.value), 0) for decay in sound.values())
        return ranked(
            [
                *(
                    Finding(name, "other", 1.0, f"{name} is nothing like its target")
                    for name in lost
                ),
                *(finding for finding in coherent if finding.gate in sound),
                *stochastic_findings(sound, d, self.durations, needed),
            ],
            stochastic,
        )

    def knobs(self) -> list[tuple[Knob, float, float]]:
        """Return every knob, named or not, with its value and error bar."""
        return list(readings(self._knobs.knobs, self._angles))

    def unitaries(self) -> dict[str, Array]:
        """Return each free gate as the unitary that its determined knobs make of it."""
        known = {
            (knob.gate, knob.control): value
            for knob, value, bar in self.knobs()
            if np.isfinite(value) and not np.isinf(bar)
        }
        return {
            name: gate.at(np.array([known.get((name, each), 0.0) for each in gate.controls]))[0]
            for name, gate in self._knobs.controls.items()
            if name in self._rates
        }

    def infidelity_ranges(self) -> pd.DataFrame:
        """Return how far a rotation of the frame can move each gate's average infidelity.

        ``least`` and ``most`` span the frames in which one of the gates is at its best. The range
        is ``notable`` if it is a fair share of the infidelity, and wider than the error bar.
        """
        names, layout = list(self._decays), self.layout
        axes, cost = layout.width - 1, layout.dimension / (layout.dimension + 1) / 4
        ideals = [layout.target.gates[name] for name in names]
        angles = np.reshape([2 * self._rates[name].value[:axes] for name in names], (-1, axes))
        turns = np.reshape([np.eye(axes) - ideal[1:, 1:] for ideal in ideals], (-1, axes, axes))
        moves, changes = turns @ self._knobs.gauge, [np.zeros(len(names))]
        for weights in np.eye(len(names)) + 1e-4:
            weighted = (weights[:, None, None] * moves).reshape(angles.size, -1)
            step = np.linalg.lstsq(weighted, -(weights[:, None] * angles).ravel(), rcond=1e-9)[0]
            changes.append(cost * ((angles + moves @ step) ** 2 - angles**2).sum(axis=1))
        rows = []
        for name, ideal, change in zip(names, ideals, np.transpose(changes), strict=True):
            gate = self.elements[layout.gate_rows(name)].reshape(ideal.shape)
            value = metrics.average_gate_infidelity(gate, ideal)[0]
            bar = 4 * cost * self._decays[name].total.std
            notable = np.ptp(change) > _NOTABLE * abs(value) + 1e-12 and not np.ptp(change) < bar
            rows.append((value + change.min(), value + change.max(), bool(notable)))
        return pd.DataFrame(rows, pd.Index(names, name="gate"), ["least", "most", "notable"])

    def _is_open(self, gate: str) -> bool:
        """Say if the circuits leave most of a gate free, so that the fit can put it anywhere."""
        if self.unseen is None:
            return False
        rows = self.unseen[self.layout.gate_rows(gate)]
        return bool((rows**2).sum() > len(rows) / 2)

    @cached_property
    def _knobs(self) -> Knobs:
        return knobs_of(self.layout, self.reference)

    @cached_property
    def _angles(self) -> Measured:
        knobs = self._knobs
        reading = knobs.at(self.elements)
        return Measured.of(
            reading.values,
            lambda other: knobs.at(other).values,
            reading.jacobian,
            self.error_bars,
            self.unseen,
        )

    @cached_property
    def _rates(self) -> dict[str, Measured]:
        """The rates of each free unitary gate's error generator."""

        def rates(ideal: Array, flat: Array) -> Array:
            return metrics.error_rates(flat.reshape(ideal.shape), ideal)

        found, layout = {}, self.layout
        for name in layout.unitary_gates:
            if name in layout.free_gates:
                ideal, rows = layout.target.gates[name], layout.gate_rows(name)
                flat, function = self.elements[rows], partial(rates, ideal)
                slopes = metrics.error_rate_slopes(flat.reshape(ideal.shape), ideal)
                slopes = slopes.reshape(len(slopes), -1)
                found[name] = Measured.of(
                    function(flat), function, slopes, self.error_bars, self.unseen, rows
                )
        return found

    @cached_property
    def _decays(self) -> dict[str, Decay]:
        sound = {k: rates for k, rates in self._rates.items() if np.isfinite(rates.value).all()}
        return decays(self.layout, self._knobs.controls, sound)
