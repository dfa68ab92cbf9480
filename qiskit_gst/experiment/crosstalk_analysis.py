"""The analysis that turns the counts of crosstalk tomography into standard results."""

from collections.abc import Iterator, Mapping
from math import isfinite, nan
from typing import Any

import pandas as pd
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    ExperimentData,
    FigureData,
)

from qiskit_gst.analysis.quantities import uncertain
from qiskit_gst.crosstalk.device_estimate import CrosstalkEstimate, estimate_from
from qiskit_gst.crosstalk.device_model import GOOD
from qiskit_gst.exceptions import GSTError, public, warn
from qiskit_gst.experiment.job_analysis import Gaps, JobAnalysis
from qiskit_gst.io.counts.job_records import Record
from qiskit_gst.report.crosstalk_summary import qubits_of


@public
class CrosstalkTomographyAnalysis(JobAnalysis):
    """Analysis for crosstalk tomography.

    # section: overview
        Reports the rows ``zz`` (in hertz), ``drive_crosstalk_z`` (components: driven, victim),
        ``spectator_phase`` (components: the coupler, then the victim), ``EPG_<gate>``, and an
        ``n_sigma`` for each region. The :class:`CrosstalkEstimate` is the artifact
        ``crosstalk_estimate``.

        A region's rows are ``"bad"`` if it rejects the model or could not be fitted, and the
        ``reason`` of its ``n_sigma`` says why. ``dense_layer_excess`` rows appear, as ``"bad"``,
        only where playing together adds error. If the analysis fails, ``n_sigma`` is the only row.
    """

    def _analyse(
        self,
        data: ExperimentData,
        records: list[Record],
        description: Mapping[str, Any],
        gaps: Gaps,
    ) -> tuple[list[Any], list[Any]]:
        known = [*gaps.faults, *gaps.notes]
        estimate = estimate_from(description, records, self._mapped, known)
        gaps.notes.extend(estimate.caveats[len(known) :])
        rows, figures = list(_rows(estimate, gaps)), []
        if self._wants_figures(all(row.quality == "good" for row in rows)):
            try:
                name = f"crosstalk_{data.experiment_id[:8]}.svg"
                figures = [
                    FigureData(estimate.plot(), name, {"qubits": [*estimate.physical_qubits]})
                ]
            except Exception as error:  # A figure that cannot be drawn must not cost the numbers.
                warn(f"The figure could not be drawn: {error!r}")
        return [*rows, ArtifactData("crosstalk_estimate", estimate)], figures

    def _failed(self, error: GSTError) -> list[Any]:
        reason = {"reason": f"The analysis failed: {error}"}
        return [AnalysisResultData("n_sigma", nan, quality="bad", extra=reason)]


def _rows(estimate: CrosstalkEstimate, gaps: Gaps) -> Iterator[AnalysisResultData]:
    regions, dense = estimate.regions, estimate.dense_layers
    sound = {frozenset(qubits_of(name)) for name in regions.index[regions["status"] == GOOD]}
    sound |= {frozenset([qubit]) for pair in sound for qubit in pair}

    def row(
        name: str, value: Any, qubits: tuple[int, ...], good: bool, **extra: Any
    ) -> AnalysisResultData:
        quality = "good" if good and not gaps.faults else "bad"
        components = [Qubit(int(qubit)) for qubit in qubits]
        return AnalysisResultData(
            name, value, quality=quality, device_components=components, extra=extra
        )

    def measured(
        name: str, cells: pd.Series, column: str, qubits: tuple[int, ...], **extra: Any
    ) -> AnalysisResultData:
        known = isfinite(cells[column])
        value = uncertain(cells[column], cells[f"{column}_std"]) if known else nan
        good = known and name != "dense_layer_excess" and frozenset(qubits[:2]) in sound
        return row(name, value, qubits, good, **extra)

    for pair, cells in estimate.zz.iterrows():
        yield measured("zz", cells, "hz", pair, unit="Hz")
    for pair, cells in estimate.drive_crosstalk.iterrows():
        yield measured("drive_crosstalk_z", cells, "z", pair, unit="rad")
    for (name, victim), cells in estimate.spectator_phase.iterrows():
        yield measured("spectator_phase", cells, "z", (*qubits_of(name), victim), unit="rad")
    for (name, gate), cells in estimate.metrics.iterrows():
        yield measured(f"EPG_{gate}", cells, "average_gate_infidelity", qubits_of(name))
    for (layer, name), cells in dense[dense["detected"]].iterrows():
        yield measured("dense_layer_excess", cells, "excess", qubits_of(name), layer=int(layer))
    for name, cells in regions.iterrows():
        reason = " ".join(filter(None, [cells["reason"], *estimate.caveats]))
        extra = {"p_value": float(cells["p_value"]), "reason": reason}
        yield row(
            "n_sigma", float(cells["n_sigma"]), qubits_of(name), cells["status"] == GOOD, **extra
        )
