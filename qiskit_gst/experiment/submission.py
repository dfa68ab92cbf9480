"""Sending a run's jobs one by one, and telling the user what they cost and how to find them."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend

from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.experiment import jobs
from qiskit_gst.experiment.downloads import guarded
from qiskit_gst.experiment.senders import Sender

# IBM's free plan allows this much in four weeks.
FREE_SECONDS = 600


def announce(
    subject: str,
    load: jobs.Load,
    backend: BackendV2,
    options: Mapping[str, Any],
    max_circuits: int | None,
) -> None:
    """State what a run on hardware will cost, and warn if that is much, or over its limit."""
    work = f"{len(load.operations):,} circuits of {options['shots']:,} shots"
    if load.seconds is None:
        tell(f"{subject} on {backend.name}: {work}. The backend does not say how long they take.")
        return
    each = jobs.job_seconds(load, backend, options, max_circuits)
    seconds, limit = sum(each), options.get("max_execution_time")
    if limit is not None and max(each) > limit and isinstance(backend, IBMBackend):
        warn(
            f"A job needs about {max(each):,.0f} s, and max_execution_time is {limit:,} s. IBM "
            "cancels a job at its limit. Raise it, lower max_circuits, or set time_budget."
        )
    cost = f"about {seconds:,.0f} s of processor time"
    if options.get("dry_run"):
        tell(f"{subject} on {backend.name}, as a dry run: {work}. The real run would use {cost}.")
        return
    tell(f"{subject} on {backend.name}: {work}, {cost}.")
    if seconds > FREE_SECONDS:
        warn(
            f"This run will use {cost}, or {seconds / 60:,.0f} minutes. IBM's free plan allows ten "
            "minutes in four weeks. The experiment option time_budget sets a limit."
        )


def send_all(
    send: Sender, batches: Sequence[list[QuantumCircuit]], *, hardware: bool, tag: str | None
) -> list[Any]:
    """Start a job for each batch. Whatever stops that, those already running are not lost."""
    sent: list[Any] = []
    try:
        for index, batch in enumerate(batches):
            sent.append(send(batch, index))
            if hardware:
                guarded(sent[-1])
                tagged = f" (tag {tag})" if tag else ""
                tell(f"Sent job {index + 1} of {len(batches)}: {sent[-1].job_id()}{tagged}")
    except BaseException as error:
        search = f' service.jobs(job_tags=["{tag}"], limit=None) lists all that arrived.'
        search = search if tag and not isinstance(error, GSTError) else ""
        if sent and isinstance(error, Exception):
            warn(f"Only {len(sent)} of {len(batches)} jobs could be sent: {error!r}.{search}")
            return sent
        if hardware and not isinstance(error, Exception):
            names = ", ".join(job.job_id() for job in sent) or "none"
            note = (
                f"Interrupted after {len(sent)} of {len(batches)} jobs. Still queued: {names}. "
                f"Cancel them, or pass them to qiskit_gst.recover.{search}"
            )
            tell(note)
            error.add_note(note)
        raise
    return sent


def tell(message: str) -> None:
    """Show a line at once, so that it is there if the process dies."""
    print(message, file=sys.stderr, flush=True)
