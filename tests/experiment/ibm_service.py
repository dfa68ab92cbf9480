"""IBM's own service, backend, sampler and job classes, over a REST client that stays in process.

Requests and results pass through IBM's wire format. No account is read and no socket is opened.
"""

import copy
import json
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from ibm_quantum_schemas.executor.version_2_0 import models
from qiskit.circuit import Measure, Reset
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import QiskitRuntimeService, RuntimeDecoder, RuntimeEncoder, fake_provider
from qiskit_ibm_runtime.execution_span import ExecutionSpans, SliceSpan

from qiskit_gst.io.counts.job_records import bit_table

INSTANCE = "crn:stand-in"
START = datetime(2030, 1, 1, tzinfo=UTC)
SECONDS_FOR_A_JOB = 100


@dataclass
class Job:
    """What the service keeps of a job. ``drops`` is how many downloads are still to fail."""

    request: dict
    status: str = "Completed"
    drops: int = 0
    downloads: int = 0
    result: str = ""
    counts: list = field(default_factory=list)
    started: datetime = START

    @property
    def circuits(self):
        program = models.ParamsModel.model_validate(self.request["params"]).quantum_program
        return program.circuits.to_python()


def noisy(model=None):
    """Return a device that Aer plays: bits by circuit, shot and classical bit."""

    def play(circuits, shots, number):
        engine = AerSimulator(noise_model=model, max_parallel_threads=1, method="density_matrix")
        run = engine.run(
            [*map(_for_aer, circuits)], shots=shots, memory=True, seed_simulator=number
        )
        return [
            bit_table(entry.data.memory, circuit.num_clbits)
            for entry, circuit in zip(run.result().results, circuits, strict=True)
        ]

    return play


def silent(circuits, shots, _):
    """A device that always reads 0, for tests that look only at what is sent."""
    return [np.zeros((shots, circuit.num_clbits)) for circuit in circuits]


def _for_aer(circuit):
    plain = {"measure_2": Measure(), "reset_2": Reset()}
    if not plain.keys() & circuit.count_ops().keys():
        return circuit
    other = circuit.copy_empty_like()
    for step in circuit.data:
        other.append(step.replace(operation=plain.get(step.name, step.operation)))
    return other


@cache
def _files(name):
    kind = getattr(fake_provider, name)
    return [
        (Path(kind.dirname) / file).read_text()
        for file in (kind.conf_filename, kind.props_filename)
    ]


class Client:
    """Stands in for ``RuntimeClient``. ``fates`` says what befalls each job, by its number.

    A fate is a status, ``{"drops": n}``, ``{"shots": n}``, or an exception to raise on submission.
    """

    _instance = INSTANCE

    def __init__(self, device, play, fates, timing):
        self.device, self.play, self.fates, self.timing = device, play, dict(fates), timing
        self.jobs, self.on_submit = {}, lambda: None

    def __deepcopy__(self, memo):
        return self

    def __getstate__(self):
        return vars(self) | {"play": None, "on_submit": None}

    def list_backends(self, *_):
        return [{"name": "ibm_standin"}, {"name": "mock_standin", "class": "mock"}]

    def backend_configuration(self, backend_name, **_):
        return json.loads(_files(self.device)[0]) | {"backend_name": backend_name}

    def backend_properties(self, name, **_):
        return json.loads(_files(self.device)[1]) | {"backend_name": name}

    def backend_status(self, name):
        state = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return {"backend_name": name, "backend_version": "1.0.0", **state}

    def cloud_usage(self):
        return {}

    def create_session(self, *_, **__):
        return {"id": "session-0"}

    def close_session(self, _):
        pass

    def program_run(self, **request):
        self.on_submit()
        number = len(self.jobs)
        if isinstance(fate := self.fates.pop(number, {}), BaseException):
            raise fate
        fate = {"status": fate} if isinstance(fate, str) else dict(fate)
        shots = fate.pop("shots", None)
        started = START + timedelta(seconds=2 * SECONDS_FOR_A_JOB * number)
        job = Job(json.loads(json.dumps(request, cls=RuntimeEncoder)), started=started, **fate)
        if request["program_id"] == "sampler":
            self._execute_for_earlier_sampler(job, number)
        elif job.status not in ("Failed", "Cancelled"):
            self._execute(job, shots, number)
        self.jobs[name := f"job{number:03d}"] = job
        return {"id": name, "backend": request["backend_name"]}

    def job_get(self, job_id, **_):
        job = self.jobs[job_id]
        reason = {"reason": "The control electronics stopped."} if job.status == "Failed" else {}
        return {
            "id": job_id,
            "backend": job.request["backend_name"],
            "program": {"id": job.request["program_id"]},
            "state": {"status": job.status, **reason},
            "tags": job.request["job_tags"],
            "params": copy.copy(job.request["params"]),
        }

    def jobs_get(self, job_tags=(), **_):
        found = [self.job_get(name) for name in self.jobs]
        found = [job for job in found if set(job_tags or ()) <= set(job["tags"])]
        return {"jobs": found, "count": len(found)}

    def job_results(self, job_id):
        job = self.jobs[job_id]
        job.downloads += 1
        if job.drops:
            job.drops -= 1
            raise ConnectionError("Connection reset by peer")
        return job.result

    def job_cancel(self, job_id):
        self.jobs[job_id].status = "Cancelled"

    def job_metadata(self, job_id):
        start = self.jobs[job_id].started
        ends = {"running": start, "finished": start + timedelta(seconds=SECONDS_FOR_A_JOB)}
        stamps = {step: time.isoformat().replace("+00:00", "Z") for step, time in ends.items()}
        return {"timestamps": stamps if self.timing else {}}

    def _execute_for_earlier_sampler(self, job, number):
        pubs = json.loads(json.dumps(job.request["params"]), cls=RuntimeDecoder)["pubs"]
        circuits, shots = [pub[0] for pub in pubs], pubs[0][2]
        results = [
            SamplerPubResult(
                DataBin(c=BitArray.from_bool_array(bits.astype(bool), order="little")),
                {"circuit_metadata": circuit.metadata},
            )
            for circuit, bits in zip(circuits, self.play(circuits, shots, number), strict=True)
        ]
        stop = job.started + timedelta(seconds=SECONDS_FOR_A_JOB)
        span = SliceSpan(
            job.started, stop, dict.fromkeys(range(len(pubs)), ((shots,), slice(0, shots)))
        )
        metadata = {"execution": {"execution_spans": ExecutionSpans([span])}}
        job.result = json.dumps(PrimitiveResult(results, metadata), cls=RuntimeEncoder)

    def _execute(self, job, shots, number):
        program = models.ParamsModel.model_validate(job.request["params"]).quantum_program
        circuits, items = program.circuits.to_python(), []
        for circuit, bits in zip(
            circuits, self.play(circuits, shots or program.shots, number), strict=True
        ):
            job.counts.append(len(bits))
            registers = {
                register.name: models.CompressedTensorModel.from_numpy(
                    bits[:, [circuit.find_bit(bit).index for bit in register]].astype(bool)
                )
                for register in circuit.cregs
            }
            items.append({"results": registers, "metadata": {}})
        parts = [
            {"idx_item": index, "size": 1, "permutation": [], "element_range": (0, 1, 1)}
            for index in range(len(circuits))
        ]
        stop = job.started + timedelta(seconds=SECONDS_FOR_A_JOB)
        chunks = [{"start": job.started, "stop": stop, "parts": parts}]
        job.result = models.QuantumProgramResultModel(
            data=items,
            metadata={"chunk_timing": chunks if self.timing == "chunks" else []},
            passthrough_data=program.passthrough_data,
            semantic_role=program.semantic_role,
        ).model_dump_json()


def service_over(client):
    """Return IBM's service as its constructor leaves it, but with no account behind it."""
    service = QiskitRuntimeService.__new__(QiskitRuntimeService)
    vars(service).update(
        _account=SimpleNamespace(instance=INSTANCE),
        _channel="ibm_quantum_platform",
        _active_api_client=client,
        _api_clients={INSTANCE: client},
        _default_instance=True,
        _instance_auto=False,
        _saved_instances=[],
        _backend_configs={},
        _backend_instance_groups=[],
        _backends_info_per_instance={},
    )
    return service


def stand_in(play=silent, fates=(), device="FakeManilaV2", timing="chunks"):
    """Return an ``IBMBackend`` and its client. ``timing`` is "chunks", "job" or None."""
    client = Client(device, play, fates, timing)
    return service_over(client).backend("ibm_standin"), client
