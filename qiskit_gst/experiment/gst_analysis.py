"""The analysis that turns a GST experiment's counts into standard results."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any

from qiskit.providers import Options
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisConfig,
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
    FigureData,
)

from qiskit_gst.analysis.fitting import fit
from qiskit_gst.core.checks import instance, listing, one_of
from qiskit_gst.core.sequences import sequence_key
from qiskit_gst.estimation.fitter import ESTIMATORS
from qiskit_gst.estimation.gauge_options import as_gauge
from qiskit_gst.exceptions import GSTError, public, warn
from qiskit_gst.experiment.results import Outcome, analyse, device_table
from qiskit_gst.experiment.shot_noise import shared_shot_noise
from qiskit_gst.io.counts.job_records import CircuitCounts, RecordedCounts
from qiskit_gst.models.catalog import as_model
from qiskit_gst.report.device import plot_device
from qiskit_gst.report.figures import standard_figures

METADATA_KEY = "gst"

_FIT_OPTIONS = ("model", "estimator", "gauge", "fixed_gates")


@public
class GateSetTomographyAnalysis(BaseAnalysis):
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
            error_bars (bool): Whether values are ufloats. False gives floats, and saves time.
            plot (bool): Whether to draw figures: those of the estimate, or for many qubits or pairs
                one overview. Without ``error_bars``, only model violation is drawn of an estimate.
            executor (Executor or Client or None): Runs the fits, which are otherwise made one
                after another. It is not saved with the other options.
        """
        options = super()._default_options()
        defaults = {name: signature(fit).parameters[name].default for name in _FIT_OPTIONS}
        options.update_options(**defaults, error_bars=True, plot=True, executor=None)
        return options

    def set_options(self, **fields: Any) -> None:
        """Set analysis options. Unknown names and values are refused."""
        if fields.pop("broadcast", False):
            # A composite's broadcast also carries the options of other analyses.
            fields = {name: value for name, value in fields.items() if name in self.options}
        if unknown := fields.keys() - self.options.keys():
            raise GSTError(
                f"Unknown analysis option {listing(unknown)}. Choose from {listing(self.options)}."
            )
        chosen = {**self.options, **fields}
        as_model(chosen["model"])
        one_of(chosen["estimator"], ESTIMATORS, "estimator")
        as_gauge(chosen["gauge"])
        for flag in fields.keys() & {"error_bars", "plot"}:
            instance(fields[flag], bool, flag)
        if (executor := fields.get("executor")) is not None and not hasattr(executor, "submit"):
            raise GSTError(f"executor must be an Executor or a Dask Client, not {executor!r:.80}.")
        super().set_options(**fields)

    def config(self) -> AnalysisConfig:
        """Return the settings, without the executor."""
        config = super().config()
        return replace(config, options={k: v for k, v in config.options.items() if k != "executor"})

    def copy(self) -> "GateSetTomographyAnalysis":
        """Return a copy that shares the executor."""
        other = super().copy()
        other.options.executor = self.options.executor
        return other

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_options": Options(**{**self.options, "executor": None})}

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Analyse the counts that there are. The arguments are ``BaseAnalysis.run``'s."""
        # A job that raised stays on record, and would cancel every later analysis of this object.
        futures = experiment_data._job_futures.values()
        if any(f.done() and not f.cancelled() and f.exception() for f in futures):
            experiment_data = experiment_data.copy()
        return super().run(experiment_data, replace_results, **options)

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        records = experiment_data.data()
        try:
            if (described := experiment_data.metadata.get(METADATA_KEY)) is None:
                raise GSTError("The data are not from a GateSetTomography experiment.")
            recorded = RecordedCounts(records)
        except GSTError as error:
            return _results(Outcome.failed(error), [], []), []
        groups = described["groups"]
        shared = described["simulated"] and shared_shot_noise(records, seeded=described["seeded"])
        results, notes = [], [shared] if shared else []
        for group, outcome in zip(groups, self._outcomes(groups, recorded), strict=True):
            if shared:
                outcome = replace(outcome, faults=[shared, *outcome.faults])
            missing = _missing(group, recorded.rows(tuple(group["qubits"])))
            results += _results(outcome, group["qubits"], missing)
            notes += missing
        for note in dict.fromkeys(notes):
            warn(note)
        try:
            return results, self._figures(results, experiment_data) if self.options.plot else []
        except Exception as error:  # A figure that cannot be drawn must not cost the numbers.
            warn(f"The figures could not be drawn: {error!r}")
            return results, []

    def _figures(self, results: list[Any], data: ExperimentData) -> list[FigureData]:
        rows = [result for result in results if isinstance(result, AnalysisResultData)]
        # A composite passes on its generate_figures in this attribute.
        when = getattr(self, "_generate_figures", "always")
        if when == "never" or (when == "selective" and all(r.quality == "good" for r in rows)):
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

    def _outcomes(
        self, groups: Sequence[Mapping[str, Any]], recorded: RecordedCounts
    ) -> Iterator[Outcome]:
        options, executor = {k: self.options[k] for k in _FIT_OPTIONS}, self.options.executor
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)  # Dask would hash the counts.

        def arguments(group: Mapping[str, Any]) -> tuple[Any, ...]:
            return group, recorded.rows(tuple(group["qubits"])), options, self.options.error_bars

        futures = []
        try:
            for group in groups if executor is not None else ():
                futures.append(executor.submit(analyse, *arguments(group)))
        except Exception as error:  # Each kind of executor has its own way to say it is closed.
            warn(f"The executor refused a fit, so the rest are made in this process: {error!r}")
        for future in futures:
            try:
                yield future.result()
            except Exception as error:  # A lost worker must not cost the other qubits' results.
                yield Outcome.failed(error)
        for group in groups[len(futures) :]:
            yield analyse(*arguments(group))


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


def _missing(group: Mapping[str, Any], rows: Sequence[CircuitCounts]) -> list[str]:
    """Say which of the planned circuits have no counts."""
    planned = Counter(dict(map(tuple, group["circuits_by_depth"])))
    seen = {sequence_key(sequence): sequence.depth for sequence, _ in rows}
    missing = planned - Counter(seen.values())
    if not (rows and missing):
        return []
    depths = ", ".join(f"{count} at depth {depth}" for depth, count in sorted(missing.items()))
    return [
        f"{missing.total()} of {planned.total()} circuits have no counts, as after a failed job: "
        f"{depths}. The fit uses the others, so its error bars are wider."
    ]
