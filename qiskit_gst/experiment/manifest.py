"""What a run writes in its circuits' metadata, so that its jobs alone suffice to analyse it."""

import base64
import hashlib
import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit

from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.job_records import PLACE_KEY, RUN_KEY, parts_with

MANIFEST_KEY = "gst_manifest"
# In the first circuit of a job that we sent: its number, the run's number of jobs, and its shots.
JOB_KEY = "gst_job"
# Marks the circuits of jobs that we seeded ourselves, as opposed to a composite experiment's.
OWN_SEED_KEY = "gst_own_seed"
TAG = "qiskit-gst"
RUN_TAG = r"gst-[0-9a-f]{12}"

_VERSION = 1
# A composite splits the circuits as it likes, and any of its jobs may fail.
_COPIES = 16
_MOST_BYTES = 2**28


def stamp_run(circuits: Sequence[QuantumCircuit], manifest: Mapping[str, Any]) -> None:
    """Number the circuits, name their run after its manifest, and let some of them carry that."""
    text = json.dumps({"version": _VERSION, **manifest}, separators=(",", ":")).encode()
    run = hashlib.sha256(text).hexdigest()[:12]
    packed, every = base64.b64encode(zlib.compress(text)).decode(), len(circuits) // _COPIES + 1
    for place, circuit in enumerate(circuits):
        carried = {} if place % every else {MANIFEST_KEY: packed}
        circuit.metadata = {**circuit.metadata, RUN_KEY: run, PLACE_KEY: place, **carried}


def stamp_jobs(batches: Sequence[Sequence[QuantumCircuit]], shots: int) -> list[str]:
    """Give each job of a stamped run its number and the manifest. Return the run's tags."""
    stamps = [[p.metadata for c in b for p in parts_with(RUN_KEY, c.metadata)] for b in batches]
    packed = next((s[MANIFEST_KEY] for job in stamps for s in job if MANIFEST_KEY in s), None)
    if packed is None:
        return [TAG]
    for index, job in enumerate(stamps):
        job[0] |= {MANIFEST_KEY: packed, JOB_KEY: [index, len(batches), shots]}
        for stamp in job:
            stamp[OWN_SEED_KEY] = True
    return [TAG, f"gst-{stamps[0][0][RUN_KEY]}"]


def unpacked(packed: str) -> dict[str, Any]:
    """Return the manifest that a circuit carries."""
    try:
        manifest = json.loads(
            zlib.decompressobj().decompress(base64.b64decode(packed), _MOST_BYTES)
        )
        version = int(manifest["version"])
    except (ValueError, TypeError, KeyError, zlib.error) as error:
        raise GSTError(f"The jobs' description of their run is damaged: {error!r:.80}") from error
    if version > _VERSION:
        raise GSTError("The jobs were sent by a later version of qiskit-gst. Upgrade it.")
    return dict(manifest)
