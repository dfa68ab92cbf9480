"""What an experiment will cost and how precise it will be, from its Fisher information."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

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
            are one standard deviation of the trace-preserving fit.
    """

    circuits: int
    total_shots: int
    gate_count: int
    gate_set: GateSet
    error_bars: "pd.DataFrame"

    def __str__(self) -> str:
        return (
            f"{self.circuits:,} circuits, {self.total_shots:,} shots in all, "
            f"{self.gate_count:,} gates in one shot of each\n"
            + self.error_bars.to_string(float_format="{:.2e}".format, index_names=False)
        )


def assumed_gate_set(layout: Layout, rates: ErrorRates, spam_error: float | None) -> GateSet:
    """Return the target with depolarising errors of these sizes, or else of the default sizes."""
    d = layout.dimension
    if spam_error is None:
        spam_error = DEFAULT_SPAM_ERROR if rates.readout is None else rates.readout
    errors = {name: rates.gates.get(name, DEFAULT_GATE_ERROR) for name in layout.free_gates}
    return layout.target.with_noise(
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
    free, entries, d = len(layout.free_gates), layout.width * (layout.width - 1), layout.dimension
    covariance = gate_covariance(table, elements, shots).reshape(free, entries, free, entries)
    own = covariance[np.arange(free), :, np.arange(free)]
    ideal, actual = layout.split(layout.ideal)[0], layout.split(elements)[0]
    # The average gate infidelity is (d² - Tr TᵀG) / (d² + d).
    slopes = ideal[:, 1:].reshape(free, entries) / (d * d + d)
    columns = {
        "average_gate_infidelity": np.sum(ideal * (ideal - actual), axis=(1, 2)) / (d * d + d),
        "average_gate_infidelity_std": np.sqrt(np.einsum("ga,gab,gb->g", slopes, own, slopes)),
        "entry_std": np.sqrt(np.einsum("gaa->g", own) / entries),
    }
    return Forecast(
        circuits=len(table),
        total_shots=len(table) * shots,
        gate_count=sum(table.gate_counts[:, :free].sum(axis=1).tolist()),
        gate_set=gate_set,
        error_bars=pd.DataFrame(columns, index=pd.Index(layout.free_gates, name="gate")),
    )


def gate_covariance(table: CircuitTable, elements: Array, shots: float) -> Array:
    """Return the covariance of the gates' free entries, orthogonal to the gauge's moves of them."""
    layout = table.layout
    space = parameter_space(Model("TP"), layout)
    parameters = space.parameters(elements)
    weights = fisher_weights(table.probabilities(elements), np.full(len(table), shots))
    fisher = fisher_matrix(table, elements, weights, trace_preserving=True)
    fisher = space.tangent(parameters).sandwich(fisher)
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
    size = gate_moves.shape[1]
    picks = np.zeros((len(fisher), size))
    picks[:size] = project_along(gate_moves, gate_moves, np.eye(size)) / scale[:size, None]
    return picks.T @ cho_solve(factor, picks)
