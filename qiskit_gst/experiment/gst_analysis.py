"""The analysis that turns a GST experiment's counts into standard results."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any

from qiskit.providers import Options
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    ExperimentData,
    FigureData,
)

from qiskit_gst.analysis.fitting import fit
from qiskit_gst.analysis.record import ESTIMATOR_NAMES
from qiskit_gst.core.checks import instance, one_of
from qiskit_gst.core.readings import checked_readings
from qiskit_gst.core.sequences import GateSequence, sequence_key
from qiskit_gst.estimation.gauge_options import as_gauge
from qiskit_gst.exceptions import GSTError, public, warn
from qiskit_gst.experiment.job_analysis import Gaps, JobAnalysis
from qiskit_gst.experiment.results import Outcome, analyse, device_table
from qiskit_gst.io.counts.job_records import Record, RecordedCounts, without_metadata
from qiskit_gst.leakage.options import KINDS
from qiskit_gst.models.catalog import as_model
from qiskit_gst.report.device import plot_device
from qiskit_gst.report.figures import standard_figures

_FIT_OPTIONS = ("model", "estimator", "gauge", "fixed_gates", "leakage", "leaked_readout")


@public
class GateSetTomographyAnalysis(JobAnalysis):
    """Analysis for gate set tomography.

    # section: overview
        Fits each qubit or pair with :func:`fit`, and reports the rows ``gate_set``,
        ``EPG_<gate>``, ``process_fidelity_<gate>``, ``diamond_distance_<gate>``, ``spam_error``
        and ``n_sigma``. A fixed gate has its rows too, with no error and ``fixed`` set. The
        :class:`Estimate` is the artifact ``gst_estimate``.

        Quality is ``"good"`` if the fit converged and the model is not rejected. Otherwise the
        ``reason`` of the ``n_sigma`` row says why. If the fit fails, that is the only row.
    """

    @classmethod
    def _default_options(cls) -> Options:
        """Default analysis options.

        Analysis Options:
            model (str): As in :func:`fit`.
            estimator (str): As in :func:`fit`.
            gauge (str): As in :func:`fit`.
            fixed_gates (list[str] or None): Gates to hold ideal, instead of the experiment's.
            leakage (bool or str or None): As in :func:`fit`. It adds the rows ``leakage_<gate>``
                and ``seepage_<gate>``.
            leaked_readout (str or dict or list or None): As in :func:`fit`.
            error_bars (bool): Whether values are ufloats. False gives floats, and saves time.
            plot (bool): Whether to draw figures: those of the estimate, or for many qubits or pairs
                one overview. Without ``error_bars``, only model violation is drawn of an estimate.
            executor (Executor or Client or None): Runs the fits. By default a long analysis
                uses the spare cores. It is not saved with the other options.
        """
        options = super()._default_options()
        defaults = {name: signature(fit).parameters[name].default for name in _FIT_OPTIONS}
        options.update_options(**defaults, error_bars=True)
        return options

    def _check_options(self, chosen: Mapping[str, Any]) -> None:
        as_model(chosen["model"])
        one_of(chosen["estimator"], ESTIMATOR_NAMES, "estimator")
        as_gauge(chosen["gauge"])
        if not isinstance(chosen["leakage"], bool | None):
            one_of(chosen["leakage"], KINDS, "leakage, other than True or False,")
        readout = chosen["leaked_readout"]
        checked_readings(readout, len(readout) if isinstance(readout, list | tuple) else 1, 3)
        instance(chosen["error_bars"], bool, "error_bars")

    def _failed(self, error: GSTError) -> list[Any]:
        return _results(Outcome.failed(error), [], [])

    def _analyse(
        self,
        data: ExperimentData,
        records: list[Record],
        description: Mapping[str, Any],
        gaps: Gaps,
    ) -> tuple[list[Any], list[Any]]:
        recorded, groups = RecordedCounts(records), description["groups"]
        for key in {"durations", "compound_gates"} & description.keys():  # Format 1 had neither.
            groups = [g | {key: own} for g, own in zip(groups, description[key], strict=True)]
        if recorded.unlabelled and not recorded.sources:
            raise GSTError(without_metadata(recorded.unlabelled))
        options = {name: self.options[name] for name in _FIT_OPTIONS}, self.options.error_bars
        calls = ((group, recorded.dataset(tuple(group["qubits"])), *options) for group in groups)
        results, notes = [], []
        for group, outcome in zip(groups, self._mapped(analyse, calls), strict=True):
            if isinstance(outcome, Exception):
                outcome = Outcome.failed(outcome)
            outcome = replace(outcome, faults=[*gaps.faults, *outcome.faults])
            missing = _missing(group, recorded.sequences(tuple(group["qubits"])))
            results += _results(outcome, group["qubits"], [*missing, *gaps.notes])
            notes += missing
        gaps.notes[:0] = dict.fromkeys(notes)
        try:
            return results, self._figures(results, data)
        except Exception as error:  # A figure that cannot be drawn must not cost the numbers.
            warn(f"The figures could not be drawn: {error!r}")
            return results, []

    def _figures(self, results: list[Any], data: ExperimentData) -> list[FigureData]:
        rows = [result for result in results if isinstance(result, AnalysisResultData)]
        if not self._wants_figures(all(row.quality == "good" for row in rows)):
            return []
        fits = [row for row in rows if row.name == "n_sigma"]
        if len(fits) > 1:
            records = ({**vars(r), **r.extra, "components": r.device_components} for r in rows)
            figures, place = {"device": plot_device(device_table(records))}, data.experiment_id[:8]
        elif any(row.name == "gate_set" for row in rows):
            figures = standard_figures(results[-1].data, error_bars=self.options.error_bars)
            place = "_".join([*map(str, fits[0].device_components), data.experiment_id[:8]])
        else:
            return []
        about = {"qubits": data.metadata.get("physical_qubits")}
        return [FigureData(f, f"gst_{k}_{place}.svg", dict(about)) for k, f in figures.items()]


def _results(outcome: Outcome, qubits: Sequence[int], notes: list[str]) -> list[Any]:
    quality, components = "bad" if outcome.faults else "good", [Qubit(q) for q in qubits]
    reason = {"reason": " ".join([*outcome.faults, *notes])}
    results: list[Any] = [
        AnalysisResultData(
            name,
            value,
            quality=quality,
            device_components=components,
            extra=extra | reason if name == "n_sigma" else extra,
        )
        for name, value, extra in outcome.rows
    ]
    if outcome.estimate is not None:
        results.append(ArtifactData("gst_estimate", outcome.estimate, device_components=components))
    return results


def _missing(group: Mapping[str, Any], counted: Sequence[GateSequence]) -> list[str]:
    """Say which of the planned circuits have no counts."""
    planned = Counter(dict(map(tuple, group["circuits_by_depth"])))
    seen = {sequence_key(sequence): sequence.depth for sequence in counted}
    missing = planned - Counter(seen.values())
    if not (counted and missing):
        return []
    depths = ", ".join(f"{count} at depth {depth}" for depth, count in sorted(missing.items()))
    return [
        f"{missing.total()} of {planned.total()} circuits have no counts, as after a failed job: "
        f"{depths}. The fit uses the others, so its error bars are wider."
    ]
