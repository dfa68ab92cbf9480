"""Results of hardware jobs: fetched again if the connection drops, and marked with their times."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

from qiskit.providers import JobTimeoutError
from qiskit_ibm_runtime.exceptions import RuntimeJobTimeoutError

from qiskit_gst.io.counts.job_records import (
    PLACE_KEY,
    RUN_KEY,
    TIMES_KEY,
    Record,
    job_state,
    parts_with,
)

# Seconds before each further attempt.
PAUSES = (0.5, 2.0)

# Circuits' times by job and run, since every part of a composite asks for the same jobs.
_remembered: dict[tuple[str, str], dict[int, Any]] = {}
_MOST_REMEMBERED = 4096


def guarded(job: Any) -> Any:
    """Return the job, whose ``result`` now survives a dropped connection and keeps its times.

    ``ExperimentData`` calls ``result`` once and keeps only counts and circuit metadata, so the
    times go into that. A wrapper around the job would hide its class from ``data.jobs()``.
    """
    if not isinstance(job.result, _Download):
        job.result = _Download(job, job.result)
    return job


class _Download:
    def __init__(self, job: Any, fetch: Callable[..., Any]) -> None:
        self._job, self._fetch = job, fetch

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        for pause in PAUSES:
            try:
                return self._once(*args, **kwargs)
            except (JobTimeoutError, RuntimeJobTimeoutError):
                raise
            except Exception:  # Each provider has its own errors for a lost connection.
                if self._has_no_result():
                    raise
            time.sleep(pause)
        return self._once(*args, **kwargs)

    def _once(self, *args: Any, **kwargs: Any) -> Any:
        if (result := self._fetch(*args, **kwargs)) is None:
            raise ConnectionError(f"The download of job {self._job.job_id()} was empty.")
        with suppress(Exception):  # Times are a bonus, and must never cost the counts.
            _mark_times(self._job, result)
        return result

    def _has_no_result(self) -> bool:
        with suppress(Exception):  # The connection may still be down.
            return job_state(self._job) in ("ERROR", "CANCELLED")
        return False


def fetch_times(records: Sequence[Record], provider: Any) -> None:
    """Mark the records of a composite's part with the times that their provider still has.

    The composite's own records share this metadata, so the times are saved with them.
    """
    wanting = defaultdict(list)
    for record in records:
        metadata = record.get("metadata") or {}
        if record.get("job_id") and RUN_KEY in metadata and TIMES_KEY not in metadata:
            wanting[record["job_id"], metadata[RUN_KEY]].append(metadata)
    for (name, run), stamps in wanting.items():
        with suppress(Exception):  # As above.
            if (name, run) not in _remembered:
                _remember(name, guarded(provider.job(name)).result())
            for stamp in stamps:
                stamp[TIMES_KEY] = _remembered[name, run][stamp[PLACE_KEY]]


def _remember(name: str, result: Any) -> None:
    if len(_remembered) > _MOST_REMEMBERED:
        _remembered.clear()
    for _, stamp in _stamps(result):
        _remembered.setdefault((name, stamp[RUN_KEY]), {})[stamp[PLACE_KEY]] = stamp.get(TIMES_KEY)


def _stamps(result: Any) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the index and the metadata of each of our circuits in either kind of result."""
    if hasattr(result, "results"):
        described = [(entry.header or {}).get("metadata") for entry in result.results]
    else:
        described = [entry.metadata.get("circuit_metadata") for entry in result]
    for index, metadata in enumerate(described):
        for part in parts_with(RUN_KEY, metadata):
            yield index, part.metadata


def _mark_times(job: Any, result: Any) -> None:
    chunks = _chunks(result)
    whole = None if chunks else _whole_job(job)
    for index, stamp in _stamps(result):
        if times := {"source": "chunks", "spans": chunks[index]} if index in chunks else whole:
            stamp[TIMES_KEY] = times


def _chunks(result: Any) -> dict[int, list[list[float]]]:
    """Return the stretches in which IBM's sampler says that each circuit ran, earliest first."""
    metadata = getattr(result, "metadata", None) or {}
    spans = defaultdict(list)
    for chunk in getattr(metadata.get("executor"), "chunk_timing", ()):
        for index in {part.idx_item for part in chunk.parts}:
            spans[index].append([chunk.start.timestamp(), chunk.stop.timestamp()])
    # IBM's earlier sampler reports the same under other names.
    for span in metadata.get("execution", {}).get("execution_spans", ()):
        for index in span.pub_idxs:
            spans[index].append([span.start.timestamp(), span.stop.timestamp()])
    return {index: sorted(own) for index, own in spans.items()}


def _whole_job(job: Any) -> dict[str, Any] | None:
    """Return when the job ran. Only IBM documents that each shot loops over all the circuits."""
    if hasattr(job, "metrics"):
        steps = job.metrics()["timestamps"]
        source, ends = "job", [datetime.fromisoformat(steps[k]) for k in ("running", "finished")]
    elif hasattr(job, "time_per_step"):
        steps = job.time_per_step()
        source, ends = "middle", [steps["RUNNING"], steps["COMPLETED"]]
    else:
        return None
    return {"source": source, "spans": [[end.timestamp() for end in ends]]}
