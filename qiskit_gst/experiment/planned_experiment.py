"""What GST on one qubit or pair shares with GST on a whole device."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Self

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit_experiments.framework import BaseExperiment, ExperimentData

from qiskit_gst.core.checks import instance, listing, random_generator, whole_number
from qiskit_gst.devices.backends import Device, is_simulator
from qiskit_gst.exceptions import GSTError
from qiskit_gst.experiment import jobs
from qiskit_gst.experiment.circuits import build_circuits, durations
from qiskit_gst.experiment.gst_analysis import METADATA_KEY, GateSetTomographyAnalysis
from qiskit_gst.experiment.plan import Plan, Request

DEFAULT_SHOTS = 1000


class UnknownOptionError(GSTError, AttributeError):
    """Also the ``AttributeError`` that other experiments raise for an unknown option."""


class PlannedExperiment(BaseExperiment):
    """An experiment that plays a GST design on each of some disjoint qubits or pairs."""

    def __init__(
        self, groups: Sequence[tuple[int, ...]], request: Request, backend: BackendV2 | None
    ) -> None:
        if backend is not None:
            instance(backend, BackendV2, "backend")
        for group in groups:
            if len(group) > 2:
                raise GSTError(
                    f"GST on {len(group)} qubits has 16^{len(group)} parameters for each gate, "
                    "where two qubits have 256. The limit is two qubits."
                )
        super().__init__([q for group in groups for q in group], GateSetTomographyAnalysis())
        self._groups, self._request = tuple(groups), request
        checked = self._checked_options({"max_depth": request.max_depth, "seed": request.seed})
        self._experiment_options.update_options(**checked)
        self.__init_kwargs__.update(checked, gates=request.gates, fixed_gates=request.fixed_gates)
        if backend is None:
            self._resolve(None)
        else:
            self._set_backend(backend)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """Default experiment options.

        Experiment Options:
            max_depth (int or str or None): As in the constructor.
            seed (int or None): As in the constructor.
            max_circuits (int or None): The most circuits in one job. IBM's limits on executions,
                instructions and time are kept in any case.
        """
        options = super()._default_experiment_options()
        options.update_options(max_depth=None, seed=None)
        return options

    @classmethod
    def _default_run_options(cls) -> Options:
        """Default run options: 1000 shots, classified."""
        options = super()._default_run_options()
        options.update_options(shots=DEFAULT_SHOTS)
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Set ``max_depth``, ``seed`` or ``max_circuits``."""
        if unknown := fields.keys() - self.experiment_options.keys():
            raise UnknownOptionError(
                f"Unknown experiment option {listing(unknown)}. "
                f"Choose from {listing(self.experiment_options)}."
            )
        super().set_experiment_options(**self._checked_options(fields))
        self._resolve(self.backend)

    def set_run_options(self, **fields: Any) -> None:
        """Set ``shots``, ``seed_simulator``, or another of the backend's options."""
        for name, least in (("shots", 1), ("seed_simulator", 0)):
            if fields.get(name) is not None:
                fields[name] = whole_number(fields[name], name, minimum=least)
        if fields.get("meas_level", 2) not in (2, None):
            raise GSTError("GST needs classified outcomes, which is meas_level=2.")
        super().set_run_options(**fields)

    def circuits(self) -> list[QuantumCircuit]:
        """Return the shuffled circuits on qubits 0, 1, ..., in the backend's gates if it is set."""
        return build_circuits(self._plans, physical=False)

    def run(
        self, backend: BackendV2 | None = None, sampler: Any = None, *args: Any, **options: Any
    ) -> ExperimentData:
        """Run the experiment and its analysis. The arguments are ``BaseExperiment.run``'s."""
        if sampler is not None and not hasattr(sampler, "_backend"):
            raise GSTError(f"The sampler must be tied to a backend, and {sampler!r:.80} is not.")
        if backend is None and sampler is None:
            self._needed_backend()
        return super().run(backend, sampler, *args, **options)

    def job_info(self, backend: BackendV2 | None = None) -> dict[str, Any]:
        """Return the number of circuits and jobs, and the most circuits in one job."""
        experiment = self.copy()
        if backend is not None:
            experiment._set_backend(backend)
        batches = experiment._batches(experiment._options_for_jobs(self.run_options))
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
        backend, options = self._needed_backend(), self._options_for_jobs(self.run_options)
        if (times := durations(self._plans)) is None:
            raise GSTError(f"{backend.name} does not report how long its gates take.")
        per_shot = (times + jobs.repetition_delay(backend, options)).sum()
        return float(jobs.JOB_OVERHEAD * len(self._batches(options)) + options["shots"] * per_shot)

    def _checked_options(self, fields: dict[str, Any]) -> dict[str, Any]:
        fields = dict(fields)
        if fields.get("max_circuits") is not None:
            fields["max_circuits"] = whole_number(fields["max_circuits"], "max_circuits")
        if (depth := fields.get("max_depth")) is not None:
            if self._request.design is not None:
                raise GSTError("A design has its own depths: give design or max_depth, not both.")
            if not (isinstance(depth, str) and depth == "auto"):
                fields["max_depth"] = whole_number(depth, 'max_depth, unless it is "auto",')
        if (seed := fields.get("seed")) is not None:
            # A generator cannot be saved, but a number drawn from it can.
            drawn = random_generator(seed).integers(2**31)
            fields["seed"] = int(seed if isinstance(seed, Integral) else drawn)
        return fields

    def __copy__(self) -> Self:
        other = type(self).__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        # Plans are private and follow from the rest, so files do not hold them.
        return {name: value for name, value in vars(self).items() if name != "_plans"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_plans", None)  # Format 1 did.

    @cached_property
    def _plans(self) -> list[Plan]:
        return self._plans_on(self.backend)

    def _resolve(self, backend: BackendV2 | None) -> None:
        self._plans = self._plans_on(backend)

    def _plans_on(self, backend: BackendV2 | None) -> list[Plan]:
        options = self.experiment_options
        request = replace(self._request, max_depth=options.max_depth, seed=options.seed)
        device = None if backend is None else Device(backend)
        return [Plan(request, group, device) for group in self._groups]

    def _set_backend(self, backend: BackendV2) -> None:
        instance(backend, BackendV2, "backend")
        self._resolve(backend)
        super()._set_backend(backend)

    def _needed_backend(self) -> BackendV2:
        if self.backend is None:
            raise GSTError("The experiment has no backend. Pass backend=.")
        return self.backend

    def _finalize(self) -> None:
        # A simulator's noise model, and with it the basis, may have been set since.
        self._resolve(self.backend)

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        """Return the circuits on physical qubits. No transpile option can reach them."""
        return build_circuits(self._plans, physical=True)

    def _options_for_jobs(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return {**options, "shots": options.get("shots") or DEFAULT_SHOTS}

    def _batches(self, options: dict[str, Any]) -> list[slice]:
        backend = self._needed_backend()
        return jobs.split(self._plans, backend, options, self._max_circuits(backend))

    def _run_jobs(
        self, circuits: list[QuantumCircuit], sampler: Any = None, **run_options: Any
    ) -> list[Any]:
        options = self._options_for_jobs(run_options)
        if sampler is not None and not self._backend_run:
            send = jobs.sampler_sender(sampler, options, self.physical_qubits)
        else:
            framework = partial(BaseExperiment._run_jobs, self)
            send = jobs.backend_sender(
                self.backend, self._plans, options, self._backend_run, framework
            )
        return jobs.send_all(send, [circuits[batch] for batch in self._batches(options)])

    def _metadata(self) -> dict[str, Any]:
        """Add all that the fit needs, since inside a composite it cannot see the experiment."""
        simulated = is_simulator(self.backend)
        seeds = [self.run_options, self.backend.options] if simulated else []
        return super()._metadata() | {
            METADATA_KEY: {
                "simulated": simulated,
                "seeded": any(options.get("seed_simulator") is not None for options in seeds),
                "groups": [
                    {
                        "qubits": list(plan.qubits),
                        "target": plan.target.__json_encode__(),
                        "fixed_gates": list(plan.fixed_gates),
                        "circuits_by_depth": sorted(
                            map(list, Counter(s.depth for s in plan.sequences).items())
                        ),
                    }
                    for plan in self._plans
                ],
            }
        }
