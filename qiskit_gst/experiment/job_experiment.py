"""What our experiments share: their options, their cost, and their way to a backend."""

import copy
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from math import ceil, inf
from numbers import Integral, Real
from typing import Any, Self
from uuid import uuid4

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit_experiments.framework import BaseExperiment, ExperimentData
from qiskit_ibm_runtime import IBMBackend

from qiskit_gst.core import foreign
from qiskit_gst.core.checks import instance, listing, random_generator, whole_number
from qiskit_gst.devices.backends import is_simulator
from qiskit_gst.exceptions import GSTError
from qiskit_gst.experiment import jobs, manifest, senders, submission
from qiskit_gst.experiment.job_analysis import JobAnalysis, carried_analysis
from qiskit_gst.experiment.simulator import simulate_groups
from qiskit_gst.io.counts.job_records import METADATA_KEY

DEFAULT_SHOTS = 1000
# What a composite gets from IBM's sampler if it asks for no number.
_SAMPLER_SHOTS = 4096

# Whether our own run() is in charge. A composite calls the same hooks, and sends the jobs itself.
_alone = ContextVar("alone", default=False)


class UnknownOptionError(GSTError, AttributeError):
    """Also the ``AttributeError`` that other experiments raise for an unknown option."""


class JobExperiment(BaseExperiment):
    """An experiment whose circuits are sent as they are, in jobs that describe themselves.

    A subclass gives ``circuits`` and ``_description``, and plans in ``_resolve``. It may speed up
    ``_physical_circuits``, ``_load`` and ``_simulator``.
    """

    # A time budget that allows fewer shots than this is refused.
    _fewest_shots = 10
    # The public name of the analysis that recover() uses, if the run has none of ours.
    _analysis_name = "GateSetTomographyAnalysis"
    # What a time budget or a design chose.
    _chosen_shots: int | None = None
    _set_run_options: set[str]

    def __init__(
        self,
        physical_qubits: Sequence[int],
        analysis: JobAnalysis,
        backend: BackendV2 | None,
        **options: Any,
    ) -> None:
        if backend is not None:
            instance(backend, BackendV2, "backend")
        super().__init__(physical_qubits, analysis)
        self._analysis_name = type(analysis).__name__
        checked = self._checked_options(options)
        self._experiment_options.update_options(**checked)
        self.__init_kwargs__.update({k: v for k, v in checked.items() if k in self.__init_kwargs__})
        if backend is None:
            self._refresh()
        else:
            self._set_backend(backend)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """Default experiment options.

        Experiment Options:
            max_depth (int or str or None): As in the constructor.
            seed (int or None): As in the constructor.
            time_budget (float or None): The most seconds of processor time to use. It chooses the
                shots, unless they are set after it, and in GST the depths and circuits too.
            max_circuits (int or None): The most circuits in one job. IBM's limits on executions,
                instructions and time are kept in any case, as is a limit on size.
        """
        options = super()._default_experiment_options()
        options.update_options(max_depth=None, seed=None, time_budget=None)
        return options

    @classmethod
    def _default_run_options(cls) -> Options:
        """Default run options: 1000 shots, classified."""
        options = super()._default_run_options()
        options.update_options(shots=DEFAULT_SHOTS)
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Set ``time_budget``, ``max_depth``, ``seed`` or ``max_circuits``."""
        if unknown := fields.keys() - self.experiment_options.keys():
            raise UnknownOptionError(
                f"Unknown experiment option {listing(unknown)}. "
                f"Choose from {listing(self.experiment_options)}."
            )
        with self._changing():
            super().set_experiment_options(**self._checked_options(fields))
            if fields.get("time_budget") is not None:
                self._set_run_options = self._set_run_options - {"shots"}

    def set_run_options(self, **fields: Any) -> None:
        """Set ``shots``, ``seed_simulator``, or another of the backend's options."""
        fields = _checked_run_options(fields)
        if self.experiment_options.time_budget is None:
            super().set_run_options(**fields)
        else:
            with self._changing():
                super().set_run_options(**fields)

    def run(
        self, backend: BackendV2 | None = None, sampler: Any = None, *args: Any, **options: Any
    ) -> ExperimentData:
        """Run the experiment and its analysis. The arguments are ``BaseExperiment.run``'s.

        On hardware this prints the processor time before it submits, and then each job's ID.
        """
        if sampler is not None and foreign.sampler_backend(sampler) is None:
            raise GSTError(f"The sampler must be tied to a backend, and {sampler!r:.80} is not.")
        if backend is None and sampler is None:
            self._needed_backend()
        chosen = {**self.run_options, **options}
        delay = senders.ibm_setting(sampler, "execution", "rep_delay")
        if delay is not None and chosen.get("rep_delay") is None:
            options["rep_delay"] = delay  # The processor time depends on it.
        if chosen.get("dry_run") and not args:
            options.setdefault("analysis", None)  # Its counts mean nothing.
        token = _alone.set(True)
        try:
            return super().run(backend, sampler, *args, **options)
        finally:
            _alone.reset(token)

    def job_info(self, backend: BackendV2 | None = None) -> dict[str, Any]:
        """Return the number of circuits and jobs, and the most circuits in one job."""
        experiment = self.copy()
        if backend is not None:
            experiment._set_backend(backend)
        experiment._needed_backend()
        batches = jobs.split(experiment._load(), *experiment._terms())
        return {
            "Total number of circuits in the experiment": batches[-1].stop,
            "Maximum number of circuits per job": max(b.stop - b.start for b in batches),
            "Total number of jobs": len(batches),
        }

    def processor_time(self) -> float:
        """Estimate the seconds of processor time that :meth:`run` will use.

        This is IBM's formula: two seconds for each job, and for each shot the repetition delay
        and the length of the circuit, with its reset and readout.
        """
        self._needed_backend()
        return self._seconds(self._load(), self._shots())

    @abstractmethod
    def _description(self) -> dict[str, Any]:
        """Return all that the analysis needs, as plain JSON. It may not see the experiment."""

    def _resolve(self, backend: BackendV2 | None) -> None:
        """Plan for a new backend or new options. ``self.backend`` is already ``backend``."""

    def _physical_circuits(self) -> list[QuantumCircuit]:
        """Return fresh circuits on physical qubits."""
        moved, width = [], 1 + max(self.physical_qubits)
        for circuit in self.circuits():
            wide = QuantumCircuit(width, name=circuit.name, metadata=circuit.metadata)
            wide.add_register(*circuit.cregs)
            wide.compose(circuit, self.physical_qubits, inplace=True, copy=False)
            moved.append(wide)
        return moved

    def _load(self) -> jobs.Load:
        """Return what each circuit costs."""
        return jobs.Load.of(self._physical_circuits(), self._needed_backend().target)

    def _simulator(self, options: dict[str, Any], backend_run: bool) -> senders.Runner:
        """Return what starts a job on Aer or on a fake backend."""
        qubits = self.physical_qubits
        engine, model = senders.engine_and_noise(self.backend, qubits, options, backend_run)
        return partial(simulate_groups, self.backend, engine, model, [qubits])

    def _planned_shots(self) -> int | None:
        """Return the shots that the time budget chooses, or None to leave the default."""
        if (budget := self.experiment_options.time_budget) is None or self.backend is None:
            return None
        seconds = partial(self._seconds, self._load())
        most = min(budget / (seconds(2) - seconds(1)), jobs.MAX_EXECUTIONS)
        shots = bisect_right(range(1, int(most) + 1), budget, key=seconds)
        if shots < self._fewest_shots:
            raise GSTError(
                f"A time_budget of {budget:g} s is too small for these circuits. The least that "
                f"would do is {ceil(seconds(self._fewest_shots))} s."
            )
        return shots

    def _checked_options(self, fields: dict[str, Any]) -> dict[str, Any]:
        fields = dict(fields)
        if fields.get("max_circuits") is not None:
            fields["max_circuits"] = whole_number(fields["max_circuits"], "max_circuits")
        depth = fields.get("max_depth")
        if depth is not None and not (isinstance(depth, str) and depth == "auto"):
            fields["max_depth"] = whole_number(depth, 'max_depth, unless it is "auto",')
        if (seed := fields.get("seed")) is not None:
            # A generator cannot be saved, but a number drawn from it can.
            drawn = random_generator(seed).integers(2**31)
            fields["seed"] = int(seed if isinstance(seed, Integral) else drawn)
        if (budget := fields.get("time_budget")) is not None:
            if not (_is_number(budget) and budget > 0):
                raise GSTError(f"time_budget must be a positive number of seconds, not {budget!r}.")
            fields["time_budget"] = float(budget)
        return fields

    def __copy__(self) -> Self:
        other = type(self).__new__(type(self))
        other.__dict__.update(vars(self))
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "time_budget" not in self._experiment_options:  # Format 1 had none.
            self._experiment_options.update_options(time_budget=None)

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Plan again after a change, and undo the change if that is refused."""
        before = {k: copy.copy(v) if isinstance(v, Options) else v for k, v in vars(self).items()}
        try:
            yield
            self._refresh()
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _refresh(self) -> None:
        self._resolve(self.backend)
        earlier, self._chosen_shots = self._chosen_shots, self._planned_shots()
        budget = self.experiment_options.time_budget
        if "shots" not in self._set_run_options:
            if self._chosen_shots or earlier:
                self._run_options.shots = self._chosen_shots or self._default_run_options().shots
        elif budget and self.backend is not None and (seconds := self.processor_time()) > budget:
            raise GSTError(
                f"With {self._shots():,} shots the run takes {seconds:,.1f} s, and time_budget is "
                f"{budget:g} s. It allows {self._chosen_shots:,} shots."
            )

    def _set_backend(self, backend: BackendV2) -> None:
        instance(backend, BackendV2, "backend")
        with self._changing():
            super()._set_backend(backend)

    def _needed_backend(self) -> BackendV2:
        if self.backend is None:
            raise GSTError("The experiment has no backend. Pass backend=.")
        return self.backend

    def _shots(self) -> int:
        shots = self.run_options.get("shots") or self._chosen_shots
        return int(shots or self._default_run_options().shots)

    def _terms(self, **options: Any) -> tuple[BackendV2, dict[str, Any], int | None]:
        """Return the backend, the run options and the most circuits in a job."""
        backend, options = self._needed_backend(), {**self.run_options, **options}
        options["shots"] = options.get("shots") or self._shots()
        return backend, options, self._max_circuits(backend)

    def _seconds(self, load: jobs.Load, shots: int) -> float:
        return sum(jobs.job_seconds(load, *self._terms(shots=shots)))

    def _finalize(self) -> None:
        # A simulator's noise model, and with it the basis, may have been set since.
        self._refresh()
        if not _alone.get():
            self._join_composite()

    def _join_composite(self) -> None:
        """Check and announce what can be, when a composite has handed down its run options."""
        shots, backend = self.run_options.get("shots"), self.backend
        if shots is None and self._chosen_shots and self.experiment_options.time_budget:
            raise GSTError(
                "A composite experiment sets the shots of its parts. To keep within time_budget, "
                f"run it with shots={self._chosen_shots}."
            )
        if isinstance(backend, IBMBackend):
            senders.check_delay(backend, self.run_options, self.physical_qubits)
            subject = f"{self.experiment_type} of qubits {listing(self.physical_qubits, 4)}"
            terms = self._terms(shots=shots or _SAMPLER_SHOTS)
            submission.announce(f"{subject} in a composite", self._load(), *terms)

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        """Return the circuits on physical qubits. No transpile option can reach them."""
        circuits = self._physical_circuits()
        about = {
            "experiment": self.experiment_type,
            "qubits": list(self.physical_qubits),
            "description": self._full_description(),
            "analysis": carried_analysis(self.analysis, self._analysis_name),
            # A seeded simulation stays repeatable, metadata included.
            "nonce": uuid4().hex if senders.is_hardware(self.backend) else None,
        }
        manifest.stamp_run(circuits, about)
        return circuits

    def _run_jobs(
        self, circuits: list[QuantumCircuit], sampler: Any = None, **run_options: Any
    ) -> list[Any]:
        backend, options, max_circuits = self._terms(**run_options)
        if self._backend_run and isinstance(backend, IBMBackend):
            raise GSTError(
                "IBM's backends have no backend.run, so leave out backend_run=True. It is for "
                "simulators and for other providers."
            )
        load, qubits = self._load(), self.physical_qubits
        if is_simulator(backend):  # Nothing is uploaded, so size is no reason for more jobs.
            load = replace(load, operations=0 * load.operations)
        batches = [circuits[batch] for batch in jobs.split(load, backend, options, max_circuits)]
        tags = manifest.stamp_jobs(batches, options["shots"])
        if sampler is not None and not self._backend_run:
            send = senders.sampler_sender(sampler, options, qubits, tags)
        else:
            simulator = partial(self._simulator, options, self._backend_run)
            send = senders.backend_sender(backend, options, qubits, tags, simulator)
        hardware, ibm = senders.is_hardware(backend), isinstance(backend, IBMBackend)
        if hardware and (_alone.get() or not ibm):
            submission.announce(self.experiment_type, load, backend, options, max_circuits)
        return submission.send_all(send, batches, hardware=hardware, tag=tags[-1] if ibm else None)

    def _full_description(self) -> dict[str, Any]:
        simulated = is_simulator(self.backend)
        seeds = [self.run_options, self.backend.options] if simulated else []
        return {
            "simulated": simulated,
            "seeded": any(options.get("seed_simulator") is not None for options in seeds),
            "dry_run": bool(self.run_options.get("dry_run")) and not simulated,
            **self._description(),
        }

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {METADATA_KEY: self._full_description()}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < inf


def _checked_run_options(options: Mapping[str, Any]) -> dict[str, Any]:
    fields = dict(options)
    for name, least in (("shots", 1), ("seed_simulator", 0), ("max_execution_time", 1)):
        if fields.get(name) is not None:
            fields[name] = whole_number(fields[name], name, minimum=least)
    if fields.get("meas_level", 2) not in (2, None):
        raise GSTError("GST needs classified outcomes, which is meas_level=2.")
    if (delay := fields.get("rep_delay")) is not None and not (_is_number(delay) and delay >= 0):
        raise GSTError(f"rep_delay must be a number of seconds, not {delay!r:.80}.")
    if (tags := fields.get("job_tags")) is not None:
        if not (isinstance(tags, list | tuple) and all(isinstance(tag, str) for tag in tags)):
            raise GSTError(f"job_tags must be a list of strings, not {tags!r:.80}.")
        fields["job_tags"] = list(tags)
    if fields.get("dry_run") is not None:
        instance(fields["dry_run"], bool, "dry_run")
    return fields
