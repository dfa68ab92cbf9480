"""A run's results from its jobs alone."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import BaseAnalysis, CompositeAnalysis, ExperimentData

from qiskit_gst.core import foreign
from qiskit_gst.core.checks import listing
from qiskit_gst.exceptions import GSTError, public, warn
from qiskit_gst.experiment.downloads import guarded
from qiskit_gst.experiment.job_analysis import rebuilt_analysis
from qiskit_gst.experiment.manifest import JOB_KEY, MANIFEST_KEY, RUN_TAG, TAG, unpacked
from qiskit_gst.experiment.senders import is_hardware
from qiskit_gst.io.counts.job_records import (
    METADATA_KEY,
    PLACE_KEY,
    RUN_KEY,
    gathered_records,
    job_state,
    parts_with,
    without_metadata,
)

_SEVERAL_RUNS = (
    "The jobs are from more than one run{}, and counts of different runs are not added unasked. "
    "Recover each run by itself."
)


@public
def recover(jobs: Iterable[Any] | Any) -> ExperimentData:
    """Analyse a run from its jobs, with nothing else at hand.

    The jobs carry the ideal gates and the analysis's options. Any that failed, were cancelled or
    are not given are left out with a warning. Of a composite experiment, only this package's
    parts are analysed.

    Args:
        jobs: The job objects of one run, in any order, such as ``service.job(id)`` returns.

    Returns:
        The counts and results, in an ``ExperimentData`` that has no ``experiment``. If a job has
        not ended this returns at once, and ``block_for_results()`` waits for the rest.
    """
    listed = _checked_jobs(jobs)
    backend = listed[0].backend() if callable(getattr(listed[0], "backend", None)) else None
    data = ExperimentData(backend=backend)
    for job in listed:
        foreign.list_job(data, guarded(job) if is_hardware(backend) else job)
    if not all(map(_has_ended, listed)):
        data.add_analysis_callback(gathered_records)  # The framework warns of data with no records.
        return _Recovery().run(data)
    return _analysis_of(data).run(data).block_for_results()


class _Recovery(BaseAnalysis):
    """Stands in for an analysis that is unknown until the jobs have ended."""

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        results, figures = _analysis_of(experiment_data)._run_analysis(experiment_data)
        return results, figures


def _has_ended(job: Any) -> bool:
    with suppress(Exception):  # The download will try again, and say what went wrong.
        return job_state(job) in ("DONE", "ERROR", "CANCELLED")
    return True


def _checked_jobs(jobs: Any) -> list[Any]:
    listed = list(jobs) if isinstance(jobs, Iterable) and not isinstance(jobs, str) else [jobs]
    for job in listed:
        if isinstance(job, str):
            raise GSTError(
                "recover takes job objects, not IDs: recover([service.job(i) for i in ids])."
            )
        if not (hasattr(job, "job_id") and hasattr(job, "result")):
            raise GSTError(f"recover takes a run's job objects, not {type(job).__name__}.")
    if not listed:
        raise GSTError("There are no jobs to recover.")
    # Tags tell runs apart before they end.
    tags = [own for job in listed if isinstance(own := getattr(job, "tags", None), list)]
    runs = {tag for own in tags if TAG in own for tag in own if re.fullmatch(RUN_TAG, tag)}
    if len(runs) > 1:
        raise GSTError(_SEVERAL_RUNS.format(f" (tagged {listing(sorted(runs))})"))
    return list({job.job_id(): job for job in listed}.values())


def _analysis_of(data: ExperimentData) -> BaseAnalysis:
    """Fetch the counts, describe the run in ``data.metadata``, and return its analysis."""
    records, stranded, lost = gathered_records(data)
    if not records:
        raise GSTError(" ".join(["The jobs hold no counts.", *stranded, *lost]))
    described = [record.get("metadata") or {} for record in records]
    if not any(described):
        raise GSTError(without_metadata(len(records)))
    if not any(next(parts_with(RUN_KEY, metadata), None) for metadata in described):
        raise GSTError(
            "The jobs were not sent by an experiment of this package, or by a version that had no "
            "recover. Add them to ExperimentData(experiment), and run experiment.analysis on that."
        )
    analysis, data.experiment_type, metadata = _rebuilt(described)
    data.metadata.update(metadata)
    if isinstance(analysis, CompositeAnalysis) and (stranded or lost):
        warn(" ".join([*stranded, *lost]))  # Its parts do not see the jobs.
    return analysis


def _rebuilt(circuits: Sequence[Mapping[str, Any]]) -> tuple[BaseAnalysis, str, dict[str, Any]]:
    """Return the analysis, type and metadata of the experiment whose circuits had this metadata."""
    if all("composite_index" in circuit for circuit in circuits):
        return _rebuilt_composite(circuits)
    runs = {circuit.get(RUN_KEY) for circuit in circuits}
    if runs == {None}:
        return _Unknown(), "", {}
    # Simulated runs of one experiment share their name, but then a circuit occurs twice.
    places = {circuit.get(PLACE_KEY) for circuit in circuits}
    sizes = {tuple(circuit[JOB_KEY][1:]) for circuit in circuits if JOB_KEY in circuit}
    if len(runs) > 1 or len(places) < len(circuits) or len(sizes) > 1:
        raise GSTError(_SEVERAL_RUNS.format(""))
    packed = next((circuit[MANIFEST_KEY] for circuit in circuits if MANIFEST_KEY in circuit), None)
    if packed is None:
        raise GSTError("None of these jobs describes the run. Pass all of the run's jobs.")
    manifest = unpacked(packed)
    metadata = _on_qubits(manifest["qubits"]) | {METADATA_KEY: manifest["description"]}
    return rebuilt_analysis(manifest["analysis"]), manifest["experiment"], metadata


def _rebuilt_composite(
    circuits: Sequence[Mapping[str, Any]],
) -> tuple[BaseAnalysis, str, dict[str, Any]]:
    inner = defaultdict(list)
    for circuit in circuits:
        for index, own in zip(
            circuit["composite_index"], circuit["composite_metadata"], strict=True
        ):
            inner[index].append(own or {})
    analyses, kinds, described = zip(*(_rebuilt(inner[k]) for k in sorted(inner)), strict=True)
    qubits = dict.fromkeys(q for metadata in described for q in metadata.get("physical_qubits", ()))
    parts = {"component_types": list(kinds), "component_metadata": list(described)}
    kind = circuits[0].get("experiment_type", "")
    return CompositeAnalysis(list(analyses)), kind, _on_qubits(list(qubits)) | parts


def _on_qubits(qubits: list[int]) -> dict[str, Any]:
    return {"physical_qubits": qubits, "device_components": [Qubit(qubit) for qubit in qubits]}


class _Unknown(BaseAnalysis):
    """Stands in for the analysis of another package's experiment, which jobs do not describe."""

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        return [], []
