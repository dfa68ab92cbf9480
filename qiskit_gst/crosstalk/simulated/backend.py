"""A simulated backend with crosstalk."""

from collections.abc import Mapping, Sequence
from typing import Any
from uuid import uuid4

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.result import Result
from qiskit.transpiler import Target

from qiskit_gst.core.checks import (
    instance,
    listing,
    no_more_options,
    random_generator,
    whole_number,
)
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.crosstalk.simulated.choices import chosen_physics
from qiskit_gst.crosstalk.simulated.outcomes import Simulation, sampled
from qiskit_gst.crosstalk.simulated.schedule import Schedule
from qiskit_gst.exceptions import GSTError, public, warn

MAX_CLUSTER = 10


@public
class CrosstalkSimulator(BackendV2):
    """Another backend's qubits, gates and timing, with crosstalk of your choosing.

    It follows the density matrix in continuous time, so that ZZ, detuning and decay act during
    the pulses too. Qubits that nothing joins are simulated apart, which lets it take a whole
    device. Qubits are physical, and units are hertz, seconds and radians.
    """

    runs_locally = True

    def __init__(
        self,
        backend: BackendV2,
        *,
        zz: Mapping[tuple[int, int], float] | None = None,
        drive_crosstalk: Mapping[tuple[int, int], Any] | None = None,
        spectator_phase: Mapping[tuple[tuple[int, int], int], float] | None = None,
        detuning: Mapping[int, float] | float | None = None,
        jitter: Mapping[int, float] | float | None = None,
        t1: Mapping[int, float] | float | None = None,
        t2: Mapping[int, float] | float | None = None,
        gate_errors: Mapping[Any, float] | None = None,
        readout_error: Any = None,
        reported_noise: bool = True,
        max_cluster: int = 6,
        **unknown: Any,
    ) -> None:
        """Set up the device. Where a value is by qubit, one number stands for all.

        Args:
            backend: The device to imitate. It must say how long its gates take.
            zz: (E11 - E10 - E01 + E00)/h by pair, as a pure Z⊗Z.
            drive_crosstalk: By (driven, victim), the victim's angle about Z for each sx, or its
                angles about X, Y and Z.
            spectator_phase: By (coupler, victim), such as ``((0, 1), 2)``, the victim's angle
                about Z for each entangler.
            detuning: By qubit, the frequency at which it turns about Z.
            jitter: By qubit, the standard deviation of that from shot to shot.
            t1: By qubit.
            t2: By qubit.
            gate_errors: The stochastic infidelity of depolarisation, on top of T1 and T2. A key is
                a name such as ``"cz"``, or one gate such as ``("cz", (0, 1))``.
            readout_error: By qubit, one chance, or those of reading 1 for 0 and 0 for 1.
            reported_noise: Whether the last four default to what the backend reports, or to none.
            max_cluster: The most qubits in one density matrix. Each costs up to eight times more.
                Where ZZ would join more, the weakest is left out, with a warning.
            unknown: Refused.
        """
        no_more_options(unknown, "CrosstalkSimulator")
        instance(backend, BackendV2, "backend")
        instance(reported_noise, bool, "reported_noise")
        self._most = whole_number(max_cluster, "max_cluster", minimum=2)
        if self._most > MAX_CLUSTER:
            raise GSTError(f"max_cluster is at most {MAX_CLUSTER}, not {max_cluster}.")
        super().__init__(name=f"{backend.name} with crosstalk")
        self._imitated, self._target = backend, backend.target
        if "sx" not in self._target or not any(
            p and p.duration for p in self._target["sx"].values()
        ):
            raise GSTError(
                f"{backend.name} does not say how long sx takes, which the simulator needs."
            )
        given = {
            **{"zz": zz, "drive_crosstalk": drive_crosstalk, "spectator_phase": spectator_phase},
            **{"detuning": detuning, "jitter": jitter, "t1": t1, "t2": t2},
            **{"gate_errors": gate_errors, "readout_error": readout_error},
        }
        self._physics = chosen_physics(self._target, given, reported_noise)

    @property
    def target(self) -> Target:
        """The imitated backend's."""
        return self._target

    @property
    def max_circuits(self) -> None:
        """No limit."""

    def __getattr__(self, name: str) -> Any:
        # These hold the repetition delay, the layout and the faults, on backends that have them.
        if name in ("configuration", "properties"):
            return getattr(self._imitated, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @classmethod
    def _default_options(cls) -> Options:
        return Options(shots=1024, seed_simulator=None)

    @one_blas_thread()
    def run(self, run_input: QuantumCircuit | Sequence[QuantumCircuit], **options: Any) -> JobV1:
        """Simulate native circuits that measure last, with ``shots`` and ``seed_simulator``."""
        if options.pop("meas_level", 2) != 2:  # qiskit-experiments always gives it.
            raise GSTError("CrosstalkSimulator gives classified outcomes only: meas_level 2.")
        # These two say how long the run would take on hardware.
        no_more_options(
            options.keys() - {*self.options, "rep_delay", "init_qubits"}, "CrosstalkSimulator.run"
        )
        chosen = {**self.options, **options}
        shots, rng = (
            whole_number(chosen["shots"], "shots"),
            random_generator(chosen["seed_simulator"]),
        )
        circuits: list[Any] = (
            list(run_input) if isinstance(run_input, list | tuple) else [run_input]
        )
        for circuit in circuits:
            instance(circuit, QuantumCircuit, "Each circuit")
        timeline = Schedule(self._target)
        read = [timeline.read(circuit) for circuit in circuits]
        simulation = Simulation(self._physics, [moments for moments, _ in read], self._most)
        if simulation.dropped:
            warn(
                f"Where both qubits are driven, the ZZ of {listing(sorted(simulation.dropped), 6)} "
                f"is left out of some circuits: it would join more than {self._most} qubits."
            )
        results = [
            {
                "shots": shots,
                "success": True,
                "data": {"counts": sampled(self._physics, distribution, measured, shots, rng)},
                "header": {
                    "name": circuit.name,
                    "metadata": circuit.metadata,
                    "memory_slots": circuit.num_clbits,
                    "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
                },
            }
            for circuit, (_, measured), distribution in zip(
                circuits, read, simulation.distributions, strict=True
            )
        ]
        about = {"backend_name": self.name, "backend_version": "1", "job_id": str(uuid4())}
        return _FinishedJob(self, Result.from_dict({**about, "success": True, "results": results}))


class _FinishedJob(JobV1):
    _async = False

    def __init__(self, backend: BackendV2, result: Result) -> None:
        super().__init__(backend, result.job_id)
        self._result = result

    def submit(self) -> None:
        raise GSTError("The job has already run.")

    def result(self) -> Result:
        return self._result

    def status(self) -> JobStatus:
        return JobStatus.DONE
