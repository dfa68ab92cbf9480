"""Splitting circuits into jobs, and sending them by whichever route the backend needs."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import IBMBackend

from qiskit_gst.core.checks import instance, listing
from qiskit_gst.devices import aer_noise, backends
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.experiment.circuits import control_instructions, durations
from qiskit_gst.experiment.plan import Plan
from qiskit_gst.experiment.shot_noise import OWN_SEED_KEY
from qiskit_gst.experiment.simulator import child_seed, simulate_groups
from qiskit_gst.io.counts.job_records import gst_parts

# IBM's documented limits for one Sampler job.
MAX_EXECUTIONS = 10_000_000
MAX_INSTRUCTIONS = 26_800_000
MAX_SECONDS = 3 * 3600
JOB_OVERHEAD = 2.0

# Starts a job from its circuits and its number.
Sender: TypeAlias = Callable[[list[QuantumCircuit], int], Any]

_SAMPLER_OPTIONS = {"shots", "meas_level", "meas_return", "seed_simulator"}
_RUNTIME_OPTIONS = _SAMPLER_OPTIONS | {"init_qubits", "rep_delay"}


def repetition_delay(backend: BackendV2, options: dict[str, Any]) -> float:
    """Return the seconds between shots."""
    if options.get("rep_delay") is not None:
        return float(options["rep_delay"])
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    return getattr(configuration, "default_rep_delay", None) or 0.0


def split(
    plans: Sequence[Plan], backend: BackendV2, options: dict[str, Any], max_circuits: int | None
) -> list[slice]:
    """Return runs of consecutive circuits that each keep within the limits of a job."""
    instructions, shots, times = control_instructions(plans), options["shots"], durations(plans)
    count = len(instructions)
    seconds = 0 if times is None else shots * (times + repetition_delay(backend, options))
    shares = np.column_stack(
        [np.ones(count), np.full(count, shots), np.broadcast_to(seconds, count), instructions]
    )
    limits = [max_circuits or count, MAX_EXECUTIONS, MAX_SECONDS - JOB_OVERHEAD]
    limits += [MAX_INSTRUCTIONS] * instructions.shape[1]
    if (shares > limits).any() and isinstance(backend, IBMBackend):
        raise GSTError(
            f"One circuit with {shots:,} shots exceeds the limits of a job: {MAX_EXECUTIONS:,} "
            f"executions, {MAX_INSTRUCTIONS:,} instructions for a qubit, and three hours."
        )
    starts, used = [0], shares[0]
    for index in range(1, count):
        used = used + shares[index]
        if (used > limits).any():
            starts.append(index)
            used = shares[index]
    return [slice(*ends) for ends in zip(starts, [*starts[1:], count], strict=True)]


def send_all(send: Sender, batches: Sequence[list[QuantumCircuit]]) -> list[Any]:
    """Start a job for each batch. If one is refused, keep those that are already running."""
    jobs: list[Any] = []
    for index, batch in enumerate(batches):
        for circuit in batch:
            for metadata, _ in gst_parts(circuit.metadata):
                metadata[OWN_SEED_KEY] = True
        try:
            jobs.append(send(batch, index))
        except Exception as error:  # Any failure would lose the jobs that are already paid for.
            if not jobs:
                raise
            warn(f"Only {index} of {len(batches)} jobs could be sent: {error!r}")
            break
    return jobs


def sampler_sender(sampler: Any, options: dict[str, Any], qubits: Sequence[int]) -> Sender:
    """Send jobs through a user's sampler, with a seed for each if it is seeded."""
    _refuse_unused(options, _SAMPLER_OPTIONS, "with your own sampler. Set it on the sampler")
    _refuse_suppression(sampler)
    seed = options.get("seed_simulator")
    if isinstance(sampler, BackendSamplerV2 | AerSampler):
        own = sampler.seed if isinstance(sampler, AerSampler) else sampler.options.seed_simulator
        seed = _first(seed, own, sampler._backend.options.get("seed_simulator"))
    elif backends.is_simulator(sampler._backend):
        own = getattr(getattr(sampler.options, "simulator", None), "seed_simulator", None)
        if seed is not None or isinstance(own, int):
            warn(
                "This sampler cannot be seeded without giving every circuit the same shot noise. "
                "For a repeatable run, leave out sampler= and pass seed_simulator."
            )

    def send(circuits: list[QuantumCircuit], index: int) -> Any:
        seeded = _reseeded(sampler, child_seed(seed, *qubits, index))
        return seeded.run(circuits, shots=options["shots"])

    return send


def backend_sender(
    backend: BackendV2,
    plans: Sequence[Plan],
    options: dict[str, Any],
    backend_run: bool,
    framework: Callable[..., list[Any]],
) -> Sender:
    """Send jobs to a backend. ``framework`` is qiskit-experiments' way, through IBM's Sampler."""
    if isinstance(backend, IBMBackend):
        _refuse_unused(options, _RUNTIME_OPTIONS - {"seed_simulator"}, "on IBM's hardware")
        return lambda circuits, _: framework(circuits, **options)[0]
    seed = _first(options.get("seed_simulator"), backend.options.get("seed_simulator"))
    qubits = [qubit for plan in plans for qubit in plan.qubits]
    if backends.is_simulator(backend):
        run = _simulator(backend, plans, options, backend_run)
    else:
        # IBM's Sampler would quietly simulate another provider's backend instead of using it.
        def run(circuits: list[QuantumCircuit], options: dict[str, Any]) -> Any:
            if "meas_level" not in backend.options:
                options = {name: value for name, value in options.items() if name != "meas_level"}
            return backend.run(circuits, **options)

    def send(circuits: list[QuantumCircuit], index: int) -> Any:
        seeded = {} if seed is None else {"seed_simulator": child_seed(seed, *qubits, index)}
        return run(circuits, options | seeded)

    return send


def _simulator(
    backend: BackendV2, plans: Sequence[Plan], options: dict[str, Any], backend_run: bool
) -> Callable[[list[QuantumCircuit], dict[str, Any]], Any]:
    _refuse_unused(options, {*_RUNTIME_OPTIONS, *backend.options}, f"on {backend.name}")
    engine, model = backend, options.get("noise_model")
    if backends.is_fake(backend) and not backend_run:
        kept = {k: v for k, v in backend.options.items() if k != "noise_model" and v is not None}
        engine = AerSimulator(**kept)
    elif backends.is_fake(backend) and model is None:
        if backend.options.get("noise_model") is None:
            backend._setup_sim()  # As its first run would.
        model = backend.options.get("noise_model")
    if model is None:
        model = backends.simulated_noise(backend, [q for plan in plans for q in plan.qubits])
    instance(model, NoiseModel, "noise_model")
    for plan in plans:
        if noisy := [
            k for k in plan.implied_fixed if aer_noise.has_noise(model, plan.layers[k], plan.qubits)
        ]:
            warn(
                f"The noise model has errors on {listing(noisy)}, which the fit holds at the ideal "
                "value. To estimate them, pass fixed_gates=[]."
            )
    return partial(simulate_groups, backend, engine, model, [plan.qubits for plan in plans])


def _first(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _reseeded(sampler: Any, seed: int | None) -> Any:
    """Return a copy with another seed. A running job reads its sampler's, so that must stay."""
    if seed is None or not isinstance(sampler, BackendSamplerV2 | AerSampler):
        return sampler
    sampler = copy.copy(sampler)
    if isinstance(sampler, AerSampler):
        sampler._seed = seed
    else:
        sampler._options = replace(sampler.options, seed_simulator=seed)
    return sampler


def _refuse_unused(options: dict[str, Any], used: set[str], where: str) -> None:
    if unused := [
        name for name, value in options.items() if name not in used and value is not None
    ]:
        raise GSTError(f"The run option {listing(unused)} is unknown, or has no effect {where}.")


def _refuse_suppression(sampler: Any) -> None:
    for group, flag in (
        ("twirling", "enable_gates"),
        ("twirling", "enable_measure"),
        ("dynamical_decoupling", "enable"),
    ):
        if getattr(getattr(getattr(sampler, "options", None), group, None), flag, None) is True:
            raise GSTError(
                f"The sampler has options.{group}.{flag} on. That adds pulses, so GST would not "
                "measure the gates that you named. Turn it off."
            )
