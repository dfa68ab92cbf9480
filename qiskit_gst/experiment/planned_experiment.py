"""What GST on one qubit or pair shares with GST on a whole device."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator

from qiskit_gst.core.checks import listing, whole_number
from qiskit_gst.design.design import Design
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

    def circuits(self) -> list[QuantumCircuit]:
        """Return the shuffled circuits on qubits 0, 1, ..., in the backend's gates if it is set."""
        return circuits.build_circuits(self._designed_plans(), physical=False)

    def __getstate__(self) -> dict[str, Any]:
        # Plans are private and follow from the rest, so files do not hold them.
        return {name: value for name, value in vars(self).items() if name != "_plans"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).pop("_plans", None)  # Format 1 did.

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
        if options.time_budget and device and not self._has_designs():
            return _with_designs(plans, self._budgeted(plans, depth))
        return plans

    def _requested_plans(self, request: Request, device: backends.Device | None) -> list[Plan]:
        return plans_for(request, self._groups, device)

    def _has_designs(self) -> bool:
        """Say whether the circuits were given, so that a time budget chooses only the shots."""
        return self._request.design is not None

    def _budgeted(self, plans: list[Plan], max_depth: int | None) -> Sequence[Design]:
        return [plan.design for plan in plans]

    def _designed_plans(self) -> list[Plan]:
        if self.experiment_options.time_budget and self.backend is None and not self._has_designs():
            raise GSTError("With time_budget, the design depends on the backend. Pass backend=.")
        return self._plans

    def _resolve(self, backend: BackendV2 | None) -> None:
        vars(self).pop("_plans", None)
        self._plans  # noqa: B018  (a bad request is refused now, not at the run)

    def _planned_shots(self) -> int | None:
        budget = self.experiment_options.time_budget
        if budget and self.backend is not None:
            return super()._planned_shots()
        return getattr(self._plans[0].design, "shots", None) if self._has_designs() else None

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
