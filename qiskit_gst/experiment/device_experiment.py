"""Simultaneous gate set tomography of many qubits or pairs."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import pandas as pd
import rustworkx as rx
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentConfig, ExperimentData

from qiskit_gst.core import foreign
from qiskit_gst.core.checks import Seed, checked_qubits, instance, listing, no_more_options, one_of
from qiskit_gst.devices.backends import Device
from qiskit_gst.exceptions import GSTError, public, warn
from qiskit_gst.experiment.plan import Plan, Request, plans_for
from qiskit_gst.experiment.planned_experiment import PlannedExperiment
from qiskit_gst.experiment.results import device_table

_DESIGN_OPTIONS = ("max_depth", "seed", "time_budget")


@public
class DeviceTomography(PlannedExperiment):
    """Gate set tomography of many qubits, or of disjoint pairs, in the same shots.

    # section: overview
        Qubits with the same gates play the same sequence at the same time, so the processor time
        is that of one :class:`GateSetTomography`, and each error includes the crosstalk of its
        neighbours' gates. A simulator runs each qubit or pair by itself.

    # section: analysis_ref
        :class:`GateSetTomographyAnalysis`
    """

    # What a backend chose before the experiment was saved without it. See ``config``.
    _settled: dict[str, Any] | None = None

    def __init__(
        self,
        qubits: Iterable[Any] | str = "all",
        gates: Mapping[str, Any] | None = None,
        backend: BackendV2 | None = None,
        *,
        max_depth: int | str | None = None,
        fixed_gates: Iterable[str] | None = None,
        seed: Seed = None,
        time_budget: float | None = None,
        leakage: bool | int = False,
        executor: Any = None,
        **unknown: Any,
    ) -> None:
        """Set up the experiment.

        Args:
            qubits: A list of qubits, a list of disjoint pairs, ``"all"`` for every working qubit,
                or ``"pairs"`` for as many disjoint working pairs as the backend has.
            gates: As in :class:`GateSetTomography`, the same for every qubit or pair.
            backend: The backend to run on.
            max_depth: As in :class:`GateSetTomography`.
            fixed_gates: As in :class:`GateSetTomography`.
            seed: As in :class:`GateSetTomography`.
            time_budget: As in :class:`GateSetTomography`, for all the qubits together.
            leakage: As in :class:`GateSetTomography`.
            executor: Runs the fits: a ``concurrent.futures`` executor or a Dask ``Client``. It
                must stay open until the results are in. By default a long analysis uses the
                spare cores.
            unknown: Refused.
        """
        self._settled = unknown.pop("_settled", None)
        no_more_options(unknown, "DeviceTomography")
        request = Request(gates, fixed_gates, None, max_depth, seed, leakage)
        if isinstance(qubits, str):
            choice = one_of(qubits, ("all", "pairs"), "choice of qubits")
            instance(backend, BackendV2, f'With qubits="{choice}", backend')
            groups = _working_groups(Device(backend), request, pairs=choice == "pairs")
        else:
            groups = _checked_groups(qubits)
        super().__init__(groups, request, backend, time_budget)
        self.analysis.set_options(executor=executor)
        # What is saved has no backend to choose the qubits, and cannot hold an executor.
        self.__init_kwargs__.update(qubits=[list(group) for group in groups], executor=None)

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The physical qubits of each fit."""
        return self._groups

    @property
    def played(self) -> dict[tuple[int, ...], dict[str, QuantumCircuit]]:
        """For each of ``groups``, the instructions that each gate is translated into."""
        return {plan.qubits: plan.played for plan in self._plans}

    def config(self) -> ExperimentConfig:
        """Return the settings, with what the backend decided, as JSON cannot hold a backend."""
        config = super().config()
        if self.backend is None:
            return config
        options, plans = self.experiment_options, self._plans
        kinds: dict[str, list[int]] = {}
        for index, plan in enumerate(plans):
            kind = json.dumps([plan.target.__json_encode__(), plan.fixed_gates])
            kinds.setdefault(kind, []).append(index)
        settled: dict[str, Any] = {
            "kinds": [
                [own, plans[own[0]].gates, plans[own[0]].fixed_gates] for own in kinds.values()
            ]
        }
        if options.time_budget or options.max_depth == "auto":
            designs = list({id(plan.design): plan.design for plan in plans}.values())
            places = {id(design): place for place, design in enumerate(designs)}
            settled["designs"] = designs
            settled["places"] = [places[id(plan.design)] for plan in plans]
            settled["options"] = [options[name] for name in _DESIGN_OPTIONS]
        kwargs = config.kwargs | {name: options[name] for name in _DESIGN_OPTIONS}
        return replace(config, kwargs=kwargs | {"_settled": settled})

    def _requested_plans(self, request: Request, device: Device | None) -> list[Plan]:
        if self._settled is None:
            return super()._requested_plans(request, device)
        found: dict[int, Plan] = {}
        for members, gates, fixed in self._settled["kinds"]:
            own = replace(request, gates=gates, fixed_gates=fixed)
            groups = [self._groups[index] for index in members]
            found.update(zip(members, plans_for(own, groups, device), strict=True))
        if self._has_designs():
            for index, place in enumerate(self._settled["places"]):
                found[index].design = self._settled["designs"][place]
        return [found[index] for index in range(len(found))]

    def _has_designs(self) -> bool:
        current = [self.experiment_options[name] for name in _DESIGN_OPTIONS]
        return (self._settled or {}).get("options") == current

    @staticmethod
    def table(data: ExperimentData) -> pd.DataFrame:
        """Wait for the results, and return them indexed by ``qubits`` and ``gate``.

        Args:
            data: From this experiment, or from any composite that holds GST experiments.
        """
        instance(data, ExperimentData, "data")
        return device_table(_result_rows(data.block_for_results()))


def _result_rows(data: ExperimentData) -> list[Any]:
    foreign.mend_empty_results(data)
    rows = data.analysis_results(dataframe=True).to_dict("records")
    return rows + [row for child in data.child_data() for row in _result_rows(child)]


def _checked_groups(qubits: Any) -> list[tuple[int, ...]]:
    instance(qubits, Iterable, "qubits")
    groups = [checked_qubits([q] if isinstance(q, Integral) else q) for q in qubits]
    if not groups:
        raise GSTError("qubits is empty.")
    uses = Counter(qubit for group in groups for qubit in group)
    if twice := [qubit for qubit, count in uses.items() if count > 1]:
        raise GSTError(f"Qubits and pairs must be disjoint, but {listing(twice)} is used twice.")
    return groups


def _working_groups(device: Device, request: Request, *, pairs: bool) -> list[tuple[int, ...]]:
    """Return the qubits that can play the gates, or a largest set of disjoint pairs that can."""
    everyone = range(device.target.num_qubits)
    candidates: list[tuple[int, ...]] = [(qubit,) for qubit in everyone]
    if pairs and (coupling := device.target.build_coupling_map()) is not None:
        # In a directed gate's own order, so that all pairs have the same gate set.
        candidates = sorted(coupling.get_edges())
    elif pairs:
        candidates = [(qubit - 1, qubit) for qubit in everyone[1::2]]
    working: dict[frozenset[int], tuple[int, ...]] = {}
    refusal = GSTError(f"{device.name} has no coupled qubits.")
    for group in candidates:
        try:
            if frozenset(group) not in working:
                working[frozenset(group)] = Plan(request, group, device).qubits
        except GSTError as error:
            refusal = error
    if not working:
        raise refusal
    if pairs:
        graph = rx.PyGraph()
        graph.extend_from_edge_list([(first, second) for first, second in working.values()])
        matching = rx.max_weight_matching(graph, max_cardinality=True)
        return sorted(working[frozenset(pair)] for pair in matching)
    if skipped := [qubit for qubit in everyone if frozenset([qubit]) not in working]:
        warn(f"Left out the qubits {listing(skipped)}. {refusal}")
    return list(working.values())
