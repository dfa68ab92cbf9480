"""The route by which each kind of backend gets its jobs, and the options that it refuses."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from math import exp
from typing import Any, TypeAlias

import qiskit_ibm_runtime
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import IBMBackend

from qiskit_gst.core import foreign
from qiskit_gst.core.checks import instance, listing
from qiskit_gst.devices import backends
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.experiment.jobs import repetition_delay
from qiskit_gst.experiment.simulator import child_seed

# Starts a job from its circuits and its number.
Sender: TypeAlias = Callable[[list[QuantumCircuit], int], Any]
# Starts a job from its circuits and run options.
Runner: TypeAlias = Callable[[list[QuantumCircuit], dict[str, Any]], Any]

_SAMPLER_OPTIONS = {"shots", "meas_level", "meas_return", "seed_simulator"}
# A simulator ignores these, so that a script for hardware can be rehearsed.
SERVICE_OPTIONS = {"job_tags", "max_execution_time", "dry_run"}
_IBM_OPTIONS = _SAMPLER_OPTIONS | SERVICE_OPTIONS | {"init_qubits", "rep_delay"}
_USUAL_T1 = 1e-4


def is_hardware(backend: Any) -> bool:
    """Say whether a backend's jobs leave this process, and may cost money."""
    local = backend is None or backends.is_simulator(backend)
    ours = getattr(type(backend), "runs_locally", False)
    return not (local or ours or isinstance(backend, BasicSimulator))


def ibm_setting(sampler: Any, group: str, name: str) -> Any:
    """Return ``sampler.options.<group>.<name>``, or None if it is unset or not IBM's sampler."""
    value = getattr(getattr(getattr(sampler, "options", None), group, None), name, None)
    return value if isinstance(value, bool | int | float | str | list) else None


def sampler_sender(
    sampler: Any, options: dict[str, Any], qubits: Sequence[int], tags: Sequence[str]
) -> Sender:
    """Send jobs through a user's sampler, with a seed for each if it is seeded."""
    _refuse_changed_circuits(sampler)
    backend = foreign.sampler_backend(sampler)
    ibms = hasattr(getattr(sampler, "options", None), "environment")
    if ibms and isinstance(backend, IBMBackend):
        return _ibm_sender(sampler, backend, options, qubits, tags)
    used = _IBM_OPTIONS if ibms else _SAMPLER_OPTIONS
    _refuse_unused(options, used, "with your own sampler. Set it on the sampler")
    seed = options.get("seed_simulator")
    if isinstance(sampler, BackendSamplerV2 | AerSampler):
        own = sampler.seed if isinstance(sampler, AerSampler) else sampler.options.seed_simulator
        seed = _first(seed, own, backend.options.get("seed_simulator"))
    else:
        seeded = _first(seed, ibm_setting(sampler, "simulator", "seed_simulator")) is not None
        if seeded and backends.is_simulator(backend):
            warn(
                "This sampler cannot be seeded without giving every circuit the same shot noise. "
                "For a repeatable run, leave out sampler= and pass seed_simulator."
            )
        seed = None

    def send(circuits: list[QuantumCircuit], index: int) -> Any:
        # A running job reads its sampler's seed, so each needs a sampler of its own.
        own = child_seed(seed, *qubits, index)
        seeded = sampler if own is None else foreign.with_seed(sampler, own)
        if backends.is_simulator(backend):
            # Aer's automatic method gets a job wrong if its first circuit measures mid-circuit.
            first = min(range(len(circuits)), key=lambda k: _collapses(circuits[k]))
            circuits = circuits[first:] + circuits[:first]
        return seeded.run(circuits, shots=options["shots"])

    return send


def backend_sender(
    backend: BackendV2,
    options: dict[str, Any],
    qubits: Sequence[int],
    tags: Sequence[str],
    simulator: Callable[[], Runner],
) -> Sender:
    """Send jobs to IBM's service, to the runner that ``simulator`` makes, or to ``backend.run``."""
    if isinstance(backend, IBMBackend):
        return _ibm_sender(qiskit_ibm_runtime.SamplerV2(backend), backend, options, qubits, tags)
    seed = _first(options.get("seed_simulator"), backend.options.get("seed_simulator"))
    if backends.is_simulator(backend):
        _refuse_unused(options, {*_IBM_OPTIONS, *backend.options}, f"on {backend.name}")
        run, dropped = simulator(), SERVICE_OPTIONS
    else:
        if options.get("dry_run") and "dry_run" not in backend.options:
            raise GSTError(f"{backend.name} has no dry run: that is an option of IBM's service.")

        # IBM's Sampler would quietly simulate another provider's backend instead of using it.
        def run(circuits: list[QuantumCircuit], options: dict[str, Any]) -> Any:
            return backend.run(circuits, **options)

        dropped = {"meas_level", "dry_run"} - {*backend.options}
    kept = {name: value for name, value in options.items() if name not in dropped}

    def send(circuits: list[QuantumCircuit], index: int) -> Any:
        seeded = {} if seed is None else {"seed_simulator": child_seed(seed, *qubits, index)}
        return run(circuits, kept | seeded)

    return send


def engine_and_noise(
    backend: BackendV2, qubits: Sequence[int], options: Mapping[str, Any], backend_run: bool
) -> tuple[BackendV2, NoiseModel]:
    """Return the simulator that runs a simulated backend's circuits, and the noise to give it."""
    engine, model = backend, options.get("noise_model")
    if backends.is_fake(backend) and not backend_run:
        kept = {k: v for k, v in backend.options.items() if k != "noise_model" and v is not None}
        engine = AerSimulator(**kept)
    elif backends.is_fake(backend) and model is None:
        if backend.options.get("noise_model") is None:
            foreign.start_simulator(backend)
        model = backend.options.get("noise_model")
    if model is None:
        model = backends.simulated_noise(backend, list(qubits))
    instance(model, NoiseModel, "noise_model")
    return engine, model


def check_delay(backend: IBMBackend, options: Mapping[str, Any], qubits: Sequence[int]) -> None:
    """Refuse a repetition delay that the backend lacks, or that leaves a shot's state unknown."""
    given = options.get("rep_delay")
    allowed = getattr(backend.configuration(), "rep_delay_range", None)
    # The range is converted from microseconds, so its ends are not exact.
    if given is not None and allowed and not allowed[0] - 1e-12 <= given <= allowed[1] + 1e-12:
        raise GSTError(
            f"rep_delay is in seconds, and on {backend.name} must be from {allowed[0]:g} to "
            f"{allowed[1]:g}, not {given:g}."
        )
    if options.get("init_qubits") in (None, True):
        return
    listed = backend.target.qubit_properties
    t1 = max((listed and getattr(listed[q], "t1", None)) or _USUAL_T1 for q in qubits)
    delay = repetition_delay(backend, options)
    if (left := exp(-delay / t1)) > 0.01:
        problem = (
            f"With init_qubits=False and a rep_delay of {1e6 * delay:g} µs, {left:.0%} of each "
            f"shot's excitation is left for the next, as T1 is {1e6 * t1:.0f} µs. GST needs the "
            "same state before every circuit: keep init_qubits=True, or wait five times T1."
        )
        if given is None or left > 0.9:
            raise GSTError(problem)
        warn(problem)


def _ibm_sender(
    sampler: Any,
    backend: IBMBackend,
    options: dict[str, Any],
    qubits: Sequence[int],
    tags: Sequence[str],
) -> Sender:
    _refuse_unused(options, _IBM_OPTIONS - {"seed_simulator"}, "on IBM's hardware")
    names = ("init_qubits", "rep_delay")
    given = {name: options[name] for name in names if options.get(name) is not None}
    check_delay(backend, {k: ibm_setting(sampler, "execution", k) for k in names} | given, qubits)
    own_tags = ibm_setting(sampler, "environment", "job_tags") or []
    every_tag = [*own_tags, *(options.get("job_tags") or ()), *tags]
    changes = [(sampler.options.execution, name, value) for name, value in given.items()]
    changes.append((sampler.options.environment, "job_tags", list(dict.fromkeys(every_tag))))
    if options.get("max_execution_time") is not None:
        changes.append((sampler.options, "max_execution_time", options["max_execution_time"]))
    dry = {"dry_run": True} if options.get("dry_run") else {}

    def send(circuits: list[QuantumCircuit], _: int) -> Any:
        with ExitStack() as undo:  # The user's sampler is left as it was.
            for group, name, value in changes:
                undo.callback(setattr, group, name, getattr(group, name))
                setattr(group, name, value)
            return sampler.run(circuits, shots=options["shots"], **dry)

    return send


def _collapses(circuit: QuantumCircuit) -> int:
    return int(circuit.num_clbits + circuit.count_ops().get("reset", 0))


def _first(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _refuse_unused(options: dict[str, Any], used: set[str], where: str) -> None:
    if unused := [
        name for name, value in options.items() if name not in used and value is not None
    ]:
        raise GSTError(f"The run option {listing(unused)} is unknown, or has no effect {where}.")


def _refuse_changed_circuits(sampler: Any) -> None:
    for group, flag in (
        ("twirling", "enable_gates"),
        ("twirling", "enable_measure"),
        ("dynamical_decoupling", "enable"),
    ):
        if ibm_setting(sampler, group, flag) is True:
            raise GSTError(
                f"The sampler has options.{group}.{flag} on. That adds pulses, so GST would not "
                "measure the gates that you named. Turn it off."
            )
    if (kind := ibm_setting(sampler, "execution", "meas_type")) not in (None, "classified"):
        raise GSTError(
            f"The sampler has options.execution.meas_type={kind!r}, which returns IQ points. "
            "GST needs classified outcomes."
        )
