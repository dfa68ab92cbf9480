"""Every private name of another package that we use, where no public one does the job.

A new version may drop any of them, and the error then says which package to hold back. The hooks
that qiskit-experiments documents for subclasses, such as ``_run_analysis``, are not listed.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from uuid import uuid4

import numpy as np

from qiskit_gst.exceptions import GSTError

_TESTED = {
    "qiskit": "2.6",
    "qiskit_aer": "0.18",
    "qiskit_experiments": "0.14",
    "qiskit_ibm_runtime": "0.52",
}


def private(owner: Any, name: str) -> Any:
    """Return a private attribute of another package's object, or say which version has it."""
    try:
        return getattr(owner, name)
    except AttributeError:
        kinds = (owner if isinstance(owner, type) else type(owner)).__mro__
        homes = [kind.__module__.partition(".")[0] for kind in kinds]
        package = next((home for home in homes if home in _TESTED), None)
        pin = f"{package.replace('_', '-')}=={_TESTED[package]}.*" if package else None
        raise GSTError(
            f"qiskit-gst needs {kinds[0].__name__}.{name}, which this version lacks. "
            + (f'Upgrade qiskit-gst, or run: pip install "{pin}"' if pin else "Upgrade qiskit-gst.")
        ) from None


def job_futures(data: Any) -> dict[str, Any]:
    """Return the futures in which an ``ExperimentData`` awaits its jobs, by job ID."""
    return dict(private(data, "_job_futures").items())


def list_job(data: Any, job: Any) -> None:
    """List a job in an ``ExperimentData`` without awaiting it, so its failure cancels nothing."""
    private(data, "_jobs")[job.job_id()] = job
    data.job_ids.append(job.job_id())


def download_job(data: Any, job: Any) -> None:
    """Wait for a listed job and add its records. This raises only if the job itself is sound."""
    private(data, "_add_job_data")(job)


def mend_empty_results(data: Any) -> None:
    """Restore the columns that JSON drops from an empty table of results: analyses need them."""
    if not len(table := private(data, "_analysis_results")):
        table.clear()


def figure_policy(analysis: Any) -> str:
    """Return the ``generate_figures`` that a composite passed on to one of its analyses."""
    return str(getattr(analysis, "_generate_figures", "always"))


def sampler_backend(sampler: Any) -> Any:
    """Return the backend that qiskit-experiments would take from a sampler, or None."""
    return getattr(sampler, "_backend", None)


def with_seed(sampler: Any, seed: int) -> Any:
    """Return a copy of Aer's sampler, or of a ``BackendSamplerV2``, with another seed."""
    other = copy.copy(sampler)
    if hasattr(sampler.options, "seed_simulator"):
        other._options = replace(private(sampler, "_options"), seed_simulator=seed)
    else:
        private(sampler, "_seed")
        other._seed = seed
    return other


def start_simulator(backend: Any) -> None:
    """Make a fake backend build its noise model, as its first run would."""
    private(backend, "_setup_sim")()


def add_result_rows(data: Any, rows: Sequence[Mapping[str, Any]]) -> None:
    """Add to an ``ExperimentData``'s results at once. Its own way copies the table for each row."""
    import pandas as pd  # Slow to import.

    table = private(data, "_analysis_results")
    with private(table, "_lock"):
        frame = private(table, "_data")
        names = dict.fromkeys(frame.index)
        cells = frame.to_dict("records")
        for row in rows:
            while (name := str(uuid4()))[:8] in names:
                pass
            names[name[:8]] = None
            cells.append({**row, "result_id": name})
        columns = dict.fromkeys([*frame.columns, *(column for row in rows for column in row)])
        values = np.full((len(cells), len(columns)), None, dtype=object)
        for line, row in zip(values, cells, strict=True):
            for place, column in enumerate(columns):
                line[place] = row.get(column)
        table._data = pd.DataFrame(values, list(names), list(columns), dtype=object)
