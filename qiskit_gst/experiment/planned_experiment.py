"""What GST on one qubit or pair shares with GST on a whole device."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from statistics import fmean
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator

from qiskit_gst.core.checks import listing, whole_number
from qiskit_gst.design.budget import Clock, Workload
from qiskit_gst.design.design import Design, designs_within
from qiskit_gst.devices import aer_noise, backends
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.experiment import circuits, jobs, senders
from qiskit_gst.experiment.gst_analysis import GateSetTomographyAnalysis
from qiskit_gst.experiment.job_experiment import JobExperiment
from qiskit_gst.experiment.plan import Plan, Request, plans_for
from qiskit_gst.experiment.sampling import sample_plans
from qiskit_gst.experiment.simulator import simulate_groups

# Options that leave a fake backend's counts those of its noise model, with nothing else to return.
_PLAIN_OPTIONS = {
    "shots",
    "seed_simulator",
    "noise_model",
    "meas_level",
    "rep_delay",
    "init_qubits",
}


class PlannedExperiment(JobExperiment):
    """An experiment that plays a GST design on each of some disjoint qubits or pairs."""

    def __init__(
        self,
        groups: Sequence[tuple[int, ...]],
        request: Request,
        backend: BackendV2 | None,
        time_budget: float | None,
    ) -> None:
        for group in groups:
            if len(group) > 2:
                raise GSTError(
                    f"GST on {len(group)} qubits has 16^{len(group)} parameters for each gate, "
                    "where two qubits have 256. The limit is two qubits."
                )
        if not isinstance(request.leakage, bool):
            depth = whole_number(request.leakage, "leakage, unless it is True or False,")
            request = replace(request, leakage=depth)
        self._groups, self._request = tuple(groups), request
        qubits = [qubit for group in groups for qubit in group]
        options = {"max_depth": request.max_depth, "seed": request.seed, "time_budget": time_budget}
        super().__init__(qubits, GateSetTomographyAnalysis(), backend, **options)
        self.__init_kwargs__.update(gates=request.gates, fixed_gates=request.fixed_gates)
        if request.leakage or (request.design is not None and request.design.leakage):
            self.analysis.set_options(leakage=True)

    def circuits(self) -> list[QuantumCircuit]:
        """Return the shuffled circuits on qubits 0, 1, ..., in the backend's gates if it is set."""
        return circuits.build_circuits(self._designed_plans(), physical=False)

    def __getstate__(self) -> dict[str, Any]:
        # Plans are private and follow from the rest, so files do not hold them.
        return {name: value for name, value in vars(self).items() if name != "_plans"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__.pop("_plans", None)  # Format 1 did.

    def _checked_options(self, fields: dict[str, Any]) -> dict[str, Any]:
        if fields.get("max_depth") is not None and self._request.design is not None:
            raise GSTError("A design has its own depths: give design or max_depth, not both.")
        return super()._checked_options(fields)

    @cached_property
    def _plans(self) -> list[Plan]:
        options = self.experiment_options
        # A budget finds its own depths, and shares them, so that qubits keep in step.
        depth = None if options.time_budget and options.max_depth == "auto" else options.max_depth
        request = replace(self._request, max_depth=depth, seed=options.seed)
        device = None if self.backend is None else backends.Device(self.backend)
        plans = self._requested_plans(request, device)
        if device and self._budget_designs():
            return _with_designs(plans, self._budgeted(plans, depth))
        return plans

    def _requested_plans(self, request: Request, device: backends.Device | None) -> list[Plan]:
        return plans_for(request, self._groups, device)

    def _has_designs(self) -> bool:
        """Say whether the circuits were given."""
        return self._request.design is not None

    def _budget_designs(self) -> bool:
        """Say whether a time budget chooses the circuits, and not only their shots."""
        return bool(self.experiment_options.time_budget and not self._has_designs())

    def _budgeted(self, plans: list[Plan], max_depth: int | None) -> Sequence[Design]:
        backend, options, _ = self._terms()
        if any(plan.durations is None for plan in plans):
            raise GSTError(
                f"{backend.name} does not report how long its gates take, so time_budget cannot "
                "be kept."
            )
        workloads = [
            Workload(p.target, p.fixed_gates, p.gate_errors, p.spam_error, p.durations or {})
            for p in plans
        ]
        ends = (circuits.shot_ends(plans) or 0.0) + jobs.repetition_delay(backend, options)
        steps = max(fmean(len(layer.steps) + 1 for layer in p.layers.values()) for p in plans)
        load = cache(lambda designs: _load(_with_designs(plans, designs)))
        return designs_within(
            self.experiment_options.time_budget,
            workloads,
            Clock(ends, jobs.JOB_OVERHEAD, jobs.MAX_OPERATIONS / steps, jobs.MAX_EXECUTIONS),
            max_depth=max_depth,
            leakage=self._request.leakage,
            seed=self.experiment_options.seed,
            shots=self.run_options.shots if "shots" in self._set_run_options else None,
            exact_time=lambda designs, shots: self._seconds(load(designs), shots),
        )

    def _designed_plans(self) -> list[Plan]:
        if self.backend is None and self._budget_designs():
            raise GSTError("With time_budget, the design depends on the backend. Pass backend=.")
        return self._plans

    def _resolve(self, backend: BackendV2 | None) -> None:
        self.__dict__.pop("_plans", None)
        self._plans  # noqa: B018  (a bad request is refused now, not at the run)

    def _planned_shots(self) -> int | None:
        if self.backend is not None and self.experiment_options.time_budget:
            return (
                self._plans[0].design.shots if self._budget_designs() else super()._planned_shots()
            )
        return self._plans[0].design.shots if self._has_designs() else None

    def _physical_circuits(self) -> list[QuantumCircuit]:
        return circuits.build_circuits(self._designed_plans(), physical=True)

    def _load(self) -> jobs.Load:
        return _load(self._plans)

    def _simulator(self, options: dict[str, Any], backend_run: bool) -> senders.Runner:
        backend, plans = self.backend, self._plans
        engine, model = senders.engine_and_noise(
            backend, self.physical_qubits, options, backend_run
        )
        for plan in plans:
            noise = partial(aer_noise.has_noise, model)
            if noisy := [k for k in plan.implied_fixed if noise(plan.layers[k], plan.qubits)]:
                warn(
                    f"The noise model has errors on {listing(noisy)}, which the fit holds at the "
                    "ideal value. To estimate them, pass fixed_gates=[]."
                )
        quick = (
            backends.is_fake(backend) and not backend_run and _asks_only_counts(backend, options)
        )
        if quick and aer_noise.relaxes_only_delays(model):
            return partial(sample_plans, backend, model, plans)
        return partial(simulate_groups, backend, engine, model, [plan.qubits for plan in plans])

    def _description(self) -> dict[str, Any]:
        depths = cache(lambda design: Counter(sequence.depth for sequence in design.sequences))
        return {
            "groups": [
                {
                    "qubits": list(plan.qubits),
                    "target": plan.target.__json_encode__(),
                    "fixed_gates": list(plan.fixed_gates),
                    "circuits_by_depth": sorted(map(list, depths(plan.design).items())),
                }
                for plan in self._designed_plans()
            ],
            "durations": [plan.durations for plan in self._plans],
            "compound_gates": [plan.compound_gates for plan in self._plans],
        }


def _load(plans: Sequence[Plan]) -> jobs.Load:
    return jobs.Load(
        circuits.durations(plans),
        circuits.control_instructions(plans),
        circuits.instruction_counts(plans),
    )


def _with_designs(plans: Sequence[Plan], designs: Sequence[Design]) -> list[Plan]:
    """Return copies of plans that have not yet made their own designs."""
    copies = [copy.copy(plan) for plan in plans]
    for plan, design in zip(copies, designs, strict=True):
        plan.design = design
    return copies


def _asks_only_counts(backend: BackendV2, options: Mapping[str, Any]) -> bool:
    usual = AerSimulator().options
    own = {name: value for name, value in backend.options.items() if value != usual.get(name)}
    asked = {name for name, value in (own | dict(options)).items() if value is not None}
    return asked <= _PLAIN_OPTIONS | senders.SERVICE_OPTIONS
