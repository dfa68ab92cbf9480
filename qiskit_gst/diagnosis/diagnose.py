"""The whole diagnosis of a TP fit: the causes, the drift, and the gate set that allows for them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qiskit_gst.assessment.goodness import Violation
from qiskit_gst.core.basis import Array
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.sequences import GateSequence
from qiskit_gst.core.timed import TimedDataset, fault_of_times
from qiskit_gst.diagnosis import sentences
from qiskit_gst.diagnosis.causes import Verdict, drift_verdict, ranked, static_verdicts
from qiskit_gst.diagnosis.directions import directions_of
from qiskit_gst.diagnosis.drift import Drift, drift_of
from qiskit_gst.diagnosis.extended import ExtendedFit
from qiskit_gst.diagnosis.regression import Frequencies
from qiskit_gst.diagnosis.robust import RobustFit, robust_fit, sandwich_root
from qiskit_gst.diagnosis.selection import LEVELS, candidates, select
from qiskit_gst.diagnosis.signatures import effects_of
from qiskit_gst.diagnosis.tracking import Timeline, Track, Tracker
from qiskit_gst.models.space import ParameterSpace


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Why a model fails, or how it still might.

    Attributes:
        verdicts: One for each cause, the best supported first.
        unexplained: The share of the excess 2ΔlogL that no detected cause explains.
        outliers: The circuits that stand apart, the worst first.
        drift: None without usable times.
        robust: The fit that allows for the causes. None if the plain one holds.
        sandwich: If the model fails, a root of the plain TP fit's covariance, from its residuals.
        untested: Why a cause with no p-value has none.
    """

    verdicts: tuple[Verdict, ...]
    unexplained: float = 0.0
    outliers: tuple[GateSequence, ...] = ()
    drift: Drift | None = None
    robust: RobustFit | None = None
    sandwich: Array | None = None
    untested: str = "it needs a free unitary gate and, for leakage, no mid-circuit measurement"

    @classmethod
    def not_made(cls, reason: str, *, rejected: bool = False) -> "Diagnosis":
        """Return the diagnosis of counts that cannot be tested."""
        verdicts = tuple(Verdict(cause) for cause in LEVELS if cause != "drift")
        return cls(verdicts, float(rejected), untested=reason)

    @property
    def detected(self) -> tuple[str, ...]:
        """The causes that were found."""
        return tuple(verdict.cause for verdict in self.verdicts if verdict.detected)

    @property
    def bias_is_known(self) -> bool:
        """Whether the plain fit's distance from the robust one is its error.

        It is not if the causes leave structure in the residuals, or most of the excess. Nor is it
        under heating, where a gate has no one value, and its mean is as good as any.
        """
        complete = self.robust is not None and self.robust.complete and self.unexplained < 0.5
        return complete and "heating" not in self.detected

    def table(self) -> pd.DataFrame:
        """Return ``Estimate.diagnosis``."""
        rows = {
            v.cause: {
                "p_value": v.p_value,
                "detected": v.detected,
                "size": v.size,
                "size_std": v.size_std,
                "explained": v.explained,
                "upper_bound": v.bound,
                "text": sentences.sentence(v, self.outliers, self.untested),
            }
            for v in self.verdicts
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("cause")
        table.attrs["unexplained"] = self.unexplained
        table.attrs["outliers"] = [str(circuit) for circuit in self.outliers]
        table.attrs["could_hide"] = list(filter(None, map(sentences.hidden, self.verdicts)))
        table.attrs["error_bars_cover_bias"] = self.sandwich is None or self.bias_is_known
        return table


def diagnose(
    space: ParameterSpace, violation: Violation, elements: Array, dataset: Dataset
) -> Diagnosis:
    """Diagnose the TP fit ``elements``, which must be in a gauge near the target."""
    rejected, data = violation.overall.rejected, Frequencies(space, violation.problem)
    fit = ExtendedFit(data, directions_of(data.layout), effects_of(data.layout), elements)
    plain = fit.regression, fit.residuals
    try:
        with np.errstate(over="raise", invalid="raise"):
            found = _explain(fit, violation, dataset)
    except (FloatingPointError, np.linalg.LinAlgError):
        # Far from any gate set, a term can send the deep circuits' predictions out of range.
        found = Diagnosis.not_made("no gate set comes near enough to the counts", rejected=rejected)
    return replace(found, sandwich=sandwich_root(*plain)) if rejected or found.detected else found


def _explain(fit: ExtendedFit, violation: Violation, dataset: Dataset) -> Diagnosis:
    rejected, data = violation.overall.rejected, fit.data
    first = candidates(fit, thorough=violation.overall.p_value < 0.1)
    fit, last = select(fit, first, rejected=rejected)
    tracks: dict[int, Track] = {}
    timeline = None
    if isinstance(dataset, TimedDataset) and not fault_of_times(dataset):
        timeline = Timeline(dataset, data)
    if timeline and len(timeline.times) > 1:
        tracker = Tracker(fit, timeline)
        if tracker.search():
            fit, last = select(tracker.fit, candidates(tracker.fit), rejected=rejected)
            tracker.fit = fit
        tracks = tracker.tracks()
    verdicts = static_verdicts(fit, first, last)
    if timeline and tracks:
        verdicts.append(drift_verdict(fit, timeline, tracks))
    verdicts, unexplained = ranked(fit, violation, verdicts)
    found = Diagnosis(tuple(verdicts), unexplained)
    if "outliers" in found.detected:
        worst = np.argsort(-fit.misfit.squares * fit.outliers)[: fit.outliers.sum()]
        found = replace(found, outliers=tuple(data.problem.sequences[k] for k in worst))
    if rejected or found.detected:
        found = replace(found, robust=robust_fit(fit, tracks, len(violation.deviances)))
    if timeline and tracks and isinstance(dataset, TimedDataset):
        slopes = fit.regression.slopes
        mean = (fit.point.elements, slopes.tangent.push(fit.regression.root[: slopes.size]))
        mean = (found.robust.elements, found.robust.root) if found.robust else mean
        by_direction = {fit.directions[key]: track for key, track in tracks.items()}
        drift = drift_of(data.layout, timeline, by_direction, *mean, dataset.assumption)
        found = replace(found, drift=drift)
    return found
