"""What an experiment will cost and how precise it will be, from its Fisher information."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve, orth

from qiskit_gst.core.basis import Array
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.sequences import GateSequence
from qiskit_gst.design.amplification import gate_gauge
from qiskit_gst.design.error_rates import ErrorRates, depolarization
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.fisher import fisher_matrix, fisher_weights
from qiskit_gst.forward.gauge_group import project_along
from qiskit_gst.forward.layout import Layout
from qiskit_gst.models.catalog import Model, parameter_space

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_GATE_ERROR = 1e-3
DEFAULT_SPAM_ERROR = 1e-2
# The gauge moves the gates far less than this only where they are unital or commute.
_GAUGE_TOLERANCE = 1e-6


class _Copied:
    """A field that is handed out as a copy."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> "pd.DataFrame":
        if instance is None:
            raise AttributeError(self._name)  # Tells the dataclass that there is no default.
        return deepcopy(vars(instance)[self._name])

    def __set__(self, instance: Any, value: "pd.DataFrame") -> None:
        vars(instance)[self._name] = deepcopy(value)


@public
@dataclass(frozen=True, eq=False)
class Forecast:
    """What ``Design.forecast`` expects. Printing it gives a summary.

    Attributes:
        circuits: The number of distinct circuits.
        total_shots: The shots of all the circuits together.
        gate_count: The free gates played in one shot of every circuit. Fixed gates cost nothing.
        gate_set: The noisy gate set that was assumed.
        error_bars: A row for each free gate. ``average_gate_infidelity`` is the error assumed,
            ``average_gate_infidelity_std`` is its error bar, and ``entry_std`` is the root mean
            square error bar of the transfer matrix's free entries, orthogonal to the gauge. They
            are one standard deviation of the trace-preserving fit. An instrument or a reset has
            no average gate infidelity. Instruments add ``process_infidelity`` and its ``_std``.
    """

    circuits: int
    total_shots: int
    gate_count: int
    gate_set: GateSet
    error_bars: _Copied = _Copied()

    def __str__(self) -> str:
        return (
            f"{self.circuits:,} circuits, {self.total_shots:,} shots in all, "
            f"{self.gate_count:,} gates in one shot of each\n"
            + self.error_bars.to_string(float_format="{:.2e}".format, index_names=False)
        )


def assumed_errors(layout: Layout, rates: ErrorRates) -> dict[str, float]:
    """Return each free gate's error. A measurement's or a reset's default is that of SPAM."""
    return {
        name: rates.gates.get(
            name, DEFAULT_GATE_ERROR if name in layout.unitary_gates else DEFAULT_SPAM_ERROR
        )
        for name in layout.free_gates
    }


def _misreading(maps: Mapping[str, Array], error: float) -> dict[str, Array]:
    """Return an instrument that reports one of its other results with this chance."""
    total, others = sum(maps.values()), max(len(maps) - 1, 1)
    error *= len(maps) > 1
    return {k: (1 - error) * own + error * (total - own) / others for k, own in maps.items()}


def assumed_gate_set(layout: Layout, rates: ErrorRates, spam_error: float | None) -> GateSet:
    """Return the target with depolarising errors of these sizes, or else of the default sizes."""
    d = layout.dimension
    if spam_error is None:
        spam_error = DEFAULT_SPAM_ERROR if rates.readout is None else rates.readout
    target, errors = layout.target, assumed_errors(layout, rates)
    misreading = {k: _misreading(maps, errors.get(k, 0)) for k, maps in target.instruments.items()}
    return GateSet(
        {**target.gates, **misreading}, target.preparations, target.measurements
    ).with_noise(
        depolarization={name: depolarization(error, d) for name, error in errors.items()},
        # Preparation and measurement share the error.
        spam_error=1 - np.sqrt(1 - depolarization(spam_error, d)),
    )


def forecast_design(
    layout: Layout, sequences: Sequence[GateSequence], gate_set: GateSet, shots: int
) -> Forecast:
    """Forecast the errors about ``layout.target``, if the device is ``gate_set``."""
    import pandas as pd  # Slow to import, and not needed to design.

    table, elements = CircuitTable.compile(layout, sequences), layout.pack(gate_set)
    covariance, rows = gate_covariance(table, elements, shots), []
    for name in layout.free_gates:
        own = layout.gate_rows(name)
        rows.append(_error_bars(layout, name, elements[own], covariance[own, own]))
    columns = ["average_gate_infidelity", "average_gate_infidelity_std", "entry_std"]
    if layout.target.instruments.keys() & {*layout.free_gates}:
        columns += ["process_infidelity", "process_infidelity_std"]
    return Forecast(
        circuits=len(table),
        total_shots=len(table) * shots,
        gate_count=sum(table.gate_counts[:, : len(rows)].sum(axis=1).tolist()),
        gate_set=gate_set,
        error_bars=pd.DataFrame(rows, pd.Index(layout.free_gates, name="gate"), columns, float),
    )


def _error_bars(layout: Layout, name: str, actual: Array, covariance: Array) -> dict[str, float]:
    ideal, d = layout.ideal[layout.gate_rows(name)], layout.dimension
    row = {"entry_std": np.sqrt(np.trace(covariance) / (len(ideal) - layout.width))}
    maps = ideal.reshape(-1, layout.width, layout.width)
    # The overlap with the ideal is free of gauge only if each of its matrices is normal.
    if np.allclose(maps @ maps.mT, maps.mT @ maps, atol=1e-6):
        slopes = ideal / (ideal @ ideal)
        error, bar = slopes @ (ideal - actual), np.sqrt(slopes @ covariance @ slopes)
        row |= {"process_infidelity": error, "process_infidelity_std": bar}
        if name in layout.unitary_gates:
            row["average_gate_infidelity"] = error * d / (d + 1)
            row["average_gate_infidelity_std"] = bar * d / (d + 1)
    return row


def gate_covariance(table: CircuitTable, elements: Array, shots: float) -> Array:
    """Return the covariance of the gates' elements, orthogonal to the gauge's moves of them."""
    layout = table.layout
    space = parameter_space(Model("TP"), layout)
    parameters = space.parameters(elements)
    weights = fisher_weights(table.probabilities(elements), np.full(len(table), shots))
    fisher = fisher_matrix(table, elements, weights, trace_preserving=True)
    tangent = space.tangent(parameters)
    fisher = tangent.sandwich(fisher)
    moves = space.gauge_directions(parameters, space.generators).T
    scale = np.sqrt(np.maximum(fisher.diagonal(), 1e-300))
    gauge = orth((moves * scale).T, rcond=1e-12)
    try:
        factor = cho_factor(fisher / np.outer(scale, scale) + gauge @ gauge.T)
        singular = factor[0].diagonal().min() < 1e-6
    except np.linalg.LinAlgError:
        singular = True
    if singular:
        raise GSTError(
            "These circuits leave some directions unmeasured, so their error bars are infinite. "
            "See design.check()."
        )
    gate_moves = gate_gauge(layout, elements, _GAUGE_TOLERANCE)
    size = layout.states_start
    picks = np.zeros((layout.size, size))
    picks[:size] = project_along(gate_moves, gate_moves, np.eye(size))
    picks = tangent.pull(picks) / scale[:, None]
    return picks.T @ cho_solve(factor, picks)
