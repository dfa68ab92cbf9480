"""What our analyses share: gathering a run's records, and saying what is missing from them."""

import json
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Self

from qiskit.providers import Options
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisConfig,
    AnalysisResultData,
    BaseAnalysis,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
)

import qiskit_gst
from qiskit_gst.core import foreign
from qiskit_gst.core.checks import instance, listing
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.experiment.downloads import fetch_times
from qiskit_gst.experiment.manifest import JOB_KEY
from qiskit_gst.experiment.shot_noise import shared_shot_noise
from qiskit_gst.experiment.workers import mapped
from qiskit_gst.io.counts.job_records import (
    METADATA_KEY,
    RUN_KEY,
    Record,
    gathered_records,
    without_metadata,
)

# From this many result rows on, storing them one by one is a noticeable cost.
MANY_ROWS = 50


@dataclass(frozen=True)
class Gaps:
    """What is amiss with a run's records. ``JobAnalysis`` warns of each.

    Attributes:
        faults: Why no result is to be trusted, or why paid counts are left out.
        notes: What is missing for good, and only widens the error bars. ``_analyse`` may add some.
    """

    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class JobAnalysis(BaseAnalysis):
    """The analysis of a ``JobExperiment``. A subclass gives ``_analyse`` and ``_failed``."""

    @classmethod
    def _default_options(cls) -> Options:
        """Default analysis options.

        Analysis Options:
            plot (bool): Whether to draw figures.
            executor (Executor or Client or None): Runs the fits. It is not saved with the other
                options.
        """
        options = super()._default_options()
        options.update_options(plot=True, executor=None)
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
        instance(chosen["plot"], bool, "plot")
        if (executor := fields.get("executor")) is not None and not hasattr(executor, "submit"):
            raise GSTError(f"executor must be an Executor or a Dask Client, not {executor!r:.80}.")
        self._check_options(chosen)
        super().set_options(**fields)

    def config(self) -> AnalysisConfig:
        """Return the settings, without the executor."""
        config = super().config()
        return replace(config, options={k: v for k, v in config.options.items() if k != "executor"})

    def copy(self) -> Self:
        """Return a copy that shares the executor."""
        other: Self = super().copy()
        other.options.executor = self.options.executor
        return other

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_options": Options(**{**self.options, "executor": None})}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        # An earlier version's file lacks the options that were added since.
        self._options = Options(**{**self._default_options(), **self.options})

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Analyse the counts, after fetching again any whose download dropped.

        The arguments are ``BaseAnalysis.run``'s.
        """
        if "component_metadata" in experiment_data.metadata:
            raise GSTError(
                "The data are from a composite experiment, so use its own analysis. For other "
                "options, first call composite.analysis.set_options(..., broadcast=True)."
            )
        # A job that raised stays on record, and would cancel every later analysis of this object.
        futures = foreign.job_futures(experiment_data).values()
        if any(f.done() and not f.cancelled() and f.exception() for f in futures):
            experiment_data = experiment_data.copy()
        foreign.mend_empty_results(experiment_data)
        return super().run(experiment_data, replace_results, **options)

    def _check_options(self, chosen: Mapping[str, Any]) -> None:
        """Refuse bad values among a subclass's options."""

    @abstractmethod
    def _analyse(
        self,
        data: ExperimentData,
        records: list[Record],
        description: Mapping[str, Any],
        gaps: Gaps,
    ) -> tuple[list[Any], list[Any]]:
        """Return the results and figures, or raise ``GSTError``."""

    @abstractmethod
    def _failed(self, error: GSTError) -> list[Any]:
        """Return the results that stand for a failure, which a composite would otherwise hide."""

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        try:
            if (description := experiment_data.metadata.get(METADATA_KEY)) is None:
                raise GSTError(
                    f"The data are not from a {type(self).__name__.removesuffix('Analysis')} "
                    "experiment. To analyse jobs without their experiment, use recover(jobs)."
                )
            records, gaps = _gathered(experiment_data, description)
            for fault in gaps.faults:
                warn(fault)
            results, figures = self._analyse(experiment_data, records, description, gaps)
        except GSTError as error:
            return self._failed(error), []
        if gaps.notes:
            warn(" ".join(gaps.notes))
        return _after_bulk_insert(results, experiment_data), figures

    def _wants_figures(self, good: bool) -> bool:
        when = foreign.figure_policy(self)
        return self.options.plot and when != "never" and not (when == "selective" and good)

    def _mapped(self, function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Return the result of each call, or its exception, from wherever the fits are to run."""
        return mapped(function, list(calls), self.options.executor)


def _after_bulk_insert(results: list[Any], data: ExperimentData) -> list[Any]:
    """Store a whole device's rows at once, and return what is left for the framework to store."""
    rows = [result for result in results if isinstance(result, AnalysisResultData)]
    if len(rows) < MANY_ROWS or data.auto_save:
        return results
    shared = {
        "experiment": data.experiment_type,
        "experiment_id": data.experiment_id,
        "backend": data.backend_name,
        "run_time": data.running_time,
        "created_time": datetime.now().astimezone(),
        "components": [Qubit(qubit) for qubit in data.metadata.get("physical_qubits", ())],
    }
    cells = [row.as_table_element() for row in rows]
    for own in cells:
        own |= {name: value for name, value in shared.items() if not own.get(name)}
        own["tags"] = own.get("tags") or []
    try:
        foreign.add_result_rows(data, cells)
    except GSTError:  # The framework's own way is only slower.
        return results
    return [result for result in results if not isinstance(result, AnalysisResultData)]


def _gathered(data: ExperimentData, description: Mapping[str, Any]) -> tuple[list[Record], Gaps]:
    records, faults, notes = gathered_records(data)
    counted = [record for record in records if record.get("counts")]
    if bare := sum(not record.get("metadata") for record in counted):
        if bare == len(counted):
            raise GSTError(without_metadata(bare))
        faults.append(without_metadata(bare))
    if not counted and (faults or notes):
        raise GSTError(" ".join(["There are no counts.", *faults, *notes]))
    if description.get("dry_run"):
        faults.append("This was a dry run, so its counts say nothing about the device.")
    if description["simulated"]:
        shared = shared_shot_noise(records, seeded=description["seeded"])
        faults += [shared] if shared else []
    elif not data.job_ids and hasattr(data.provider, "job"):
        fetch_times(records, data.provider)  # A composite keeps its jobs to itself.
    notes += _absent_jobs(counted, len(data.job_ids))
    return records, Gaps(faults, notes + _short_jobs(counted, description["simulated"]))


def _absent_jobs(records: Sequence[Record], listed: int) -> list[str]:
    stamps = [r["metadata"][JOB_KEY] for r in records if JOB_KEY in (r.get("metadata") or ())]
    planned = max((int(count) for _, count, _ in stamps), default=0)
    if not 0 < listed < planned or len(stamps) >= planned:
        return []
    return [f"The run was planned as {planned} jobs, and the data have {listed}."]


def _short_jobs(records: Sequence[Record], simulated: bool) -> list[str]:
    """Say which jobs returned fewer shots than were asked for."""
    asked: dict[str, float] = {}
    most: Counter[str] = Counter()
    totals, runs = defaultdict(list), {}
    for record in records:
        metadata, job = record.get("metadata") or {}, record.get("job_id")
        if job and RUN_KEY in metadata:
            totals[job].append(round(sum(record["counts"].values())))
            runs[job] = run = metadata[RUN_KEY]
            most[run] = max(most[run], totals[job][-1])
            if JOB_KEY in metadata:
                asked[job] = metadata[JOB_KEY][2]
    notes = []
    for job, shots in totals.items():
        # A composite does not say what it asked for, but it asks the same of every circuit.
        due = asked.get(job, 0 if simulated else most[runs[job]])
        if short := [count for count in shots if count < due]:
            notes.append(
                f"Job {job} returned fewer shots than the {due:,.0f} asked for: as few as "
                f"{min(short):,} in {len(short)} circuits. The fit counts only those."
            )
    return notes


def carried_analysis(analysis: Any, default: str) -> dict[str, Any]:
    """Describe an analysis for ``rebuilt_analysis``, with the options that JSON can hold."""
    if not isinstance(analysis, JobAnalysis):
        return {"name": default, "options": {}, "lost": []}
    name = next(
        (k.__name__ for k in type(analysis).__mro__ if k.__module__ == "qiskit_gst"), default
    )
    options, lost = {}, []
    for option, value in sorted(analysis.config().options.items()):
        try:
            options[option] = json.dumps(value, cls=ExperimentEncoder)
        except Exception:  # Such as a model that holds a function. It must not stop the run.
            lost.append(option)
    return {"name": name, "options": options, "lost": lost}


def rebuilt_analysis(carried: Mapping[str, Any]) -> JobAnalysis:
    """Return the analysis that a run's jobs describe."""
    kind = getattr(qiskit_gst, carried["name"], None)
    if not (isinstance(kind, type) and issubclass(kind, JobAnalysis)):
        raise GSTError(f"The jobs ask for {carried['name']!r:.80}, which this version lacks.")
    analysis, lost = kind(), list(carried["lost"])
    for option, text in carried["options"].items():
        try:
            analysis.set_options(**{option: json.loads(text, cls=ExperimentDecoder)})
        except Exception:  # The counts matter more than an option.
            lost.append(option)
    if lost:
        warn(f"The jobs could not carry the analysis option {listing(lost)}: its default is used.")
    return analysis
