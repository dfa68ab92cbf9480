"""An estimate's figures with their error bars, as tables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import isqrt

import numpy as np
import pandas as pd

from qiskit_gst.assessment import metrics
from qiskit_gst.assessment.error_bars import BootstrapErrorBars, ErrorBars, HessianErrorBars
from qiskit_gst.assessment.lengths import Length, gate_distances, vector_length
from qiskit_gst.core.basis import Array
from qiskit_gst.core.generators import generator_labels
from qiskit_gst.exceptions import warn
from qiskit_gst.forward.layout import Layout


@dataclass(frozen=True, eq=False)
class GateView:
    """One gate of an estimate. ``rows`` are its elements, or None if it is fixed."""

    name: str
    gate: Array
    ideal: Array
    rows: slice | None
    error_bars: ErrorBars

    def deviations(self, function: Callable[[Array], Array], slopes: Array) -> Array:
        """Return ``ErrorBars.deviations`` for a function of the gate's matrix."""
        if self.rows is None:
            return np.zeros((1, len(slopes)))
        return self.error_bars.deviations(
            lambda flat: function(flat.reshape(self.gate.shape)),
            self.rows,
            slopes.reshape(len(slopes), -1),
        )

    def std(self, function: Callable[[Array], Array], slopes: Array) -> Array:
        """Return the error bars on a function of the gate's matrix."""
        return np.linalg.norm(self.deviations(function, slopes), axis=0)

    def rates(self) -> tuple[Array, Array]:
        """Return the error generator's rates, and their deviations."""
        slopes = metrics.error_rate_slopes(self.gate, self.ideal)
        deviations = self.deviations(lambda gate: metrics.error_rates(gate, self.ideal), slopes)
        return metrics.error_rates(self.gate, self.ideal), deviations

    @cached_property
    def linear(self) -> dict[str, tuple[float, float]]:
        """Each metric, and its error bar to first order."""

        def values(gate: Array) -> Array:
            return np.array([value for value, _ in metrics.gate_metrics(gate, self.ideal).values()])

        if self.rows is None:
            return dict(_ideal_metrics(self.ideal.tobytes()))
        found = metrics.gate_metrics(self.gate, self.ideal)
        bars = self.std(values, np.array([slope for _, slope in found.values()])).tolist()
        return {k: (float(found[k][0]), bar) for k, bar in zip(found, bars, strict=True)}

    @cached_property
    def lengths(self) -> dict[str, Length]:
        """The metrics that are distances, if they have error bars."""
        if self.rows is None or not np.isfinite(self.linear["diamond_distance"][1]):
            return {}

        def deviations(weights: Array) -> Array:
            return self.deviations(lambda gate: weights @ gate.ravel(), weights)

        found = gate_distances(self.gate, self.ideal, deviations, self.linear)
        if len(self.gate) == 4 and np.allclose(self.ideal, np.eye(4)):
            rates, changes = self.rates()
            if np.isfinite(rates).all():
                turn = 2 * rates[:3], 2 * changes[:, :3]
                found["rotation_angle"] = vector_length(*self.linear["rotation_angle"], *turn)
        return found


@lru_cache(maxsize=16)
def _ideal_metrics(data: bytes) -> dict[str, tuple[float, float]]:
    flat = np.frombuffer(data)
    ideal = flat.reshape(isqrt(len(flat)), -1)
    return {k: (float(value), 0.0) for k, (value, _) in metrics.gate_metrics(ideal, ideal).items()}


# Gives a table its columns, where a gate set has no unitary gate.
_BLANK = GateView("", np.eye(4), np.eye(4), None, HessianErrorBars(np.zeros(0), np.zeros((0, 0))))


def gate_views(layout: Layout, elements: Array, error_bars: ErrorBars) -> list[GateView]:
    """Return a view of every unitary gate, in the target's order."""
    views = []
    for name in layout.unitary_gates:
        ideal = layout.target.gates[name]
        rows = layout.gate_rows(name) if name in layout.free_gates else None
        gate = ideal if rows is None else elements[rows].reshape(ideal.shape)
        views.append(GateView(name, gate, ideal, rows, error_bars))
    return views


def metric_table(views: list[GateView]) -> pd.DataFrame:
    """Return a row of metrics for each gate."""
    rows = [_metric_row(view) for view in views or [_BLANK]]
    table = pd.DataFrame(rows).iloc[: len(views)].set_axis([view.name for view in views])
    for name in table.index[table["coherent_share"].isna()]:
        warn(f"Gate {name!r} is too far from its target to have an error generator.")
    table.attrs["gauge_free"] = list(metrics.GAUGE_FREE)
    table.attrs["gauge_free_to_first_order"] = [
        name for name in metrics.GAUGE_FREE_TO_FIRST_ORDER if name in table
    ]
    return table.rename_axis("gate")


def _metric_row(view: GateView) -> dict[str, float]:
    # A bootstrap's scatter about the estimate already shows a bias.
    lengths = {} if isinstance(view.error_bars, BootstrapErrorBars) else view.lengths
    row: dict[str, float] = {}
    for name, (value, bar) in view.linear.items():
        row |= {name: value, f"{name}_std": lengths[name].std if name in lengths else bar}
    return row


def metric_intervals(
    table: pd.DataFrame, views: list[GateView], name: str, sigmas: float
) -> pd.DataFrame:
    """Return ``lower`` and ``upper`` for a column of ``metric_table``, at so many error bars.

    Those of a distance allow for its bias. If it is not resolved, they begin at the infidelity's.
    """
    value, bar = table[name], sigmas * table[f"{name}_std"]
    limits = (value - bar).to_frame("lower").assign(upper=value + bar)
    if name.endswith("_distance"):
        limits["lower"] = limits["lower"].clip(lower=0)
    for view in views:
        # Leakage adds to a distance, which is then no longer that of the view.
        if name in view.lengths and np.isclose(view.lengths[name].value, value[view.name], 1e-6, 0):
            limits.loc[view.name] = view.lengths[name].interval(sigmas)
    return limits


def rate_table(views: list[GateView]) -> pd.DataFrame:
    """Return each gate's error-generator rates."""
    if not views:
        return rate_table([_BLANK]).iloc[:0]
    labels = generator_labels(round(len(views[0].gate) ** 0.5))
    rates, deviations = zip(*(view.rates() for view in views), strict=True)
    bars = [np.linalg.norm(deviation, axis=0) for deviation in deviations]
    index = pd.MultiIndex.from_tuples(
        [(view.name, *label) for view in views for label in labels], names=["gate", "kind", "pauli"]
    )
    table = pd.DataFrame({"rate": np.concatenate(rates), "rate_std": np.concatenate(bars)}, index)
    # pandas warns about look-ups in an index that is not sorted.
    return table.sort_index()


def eigenvalue_table(views: list[GateView]) -> pd.DataFrame:
    """Return each gate's eigenvalues, by rising phase."""
    if not views:
        return eigenvalue_table([_BLANK]).iloc[:0]
    return pd.concat({view.name: _eigenvalues(view) for view in views}, names=["gate", "number"])


def _eigenvalues(view: GateView) -> pd.DataFrame:
    own = np.linalg.eigvals(view.gate)
    values, slopes = metrics.matched_spectrum(
        view.gate, own[np.lexsort((-abs(own), np.angle(own)))]
    )
    safe = np.where(np.abs(values) > 1e-12, values, 1)

    def polar(gate: Array) -> Array:
        other = metrics.matched_spectrum(gate, values)[0]
        return np.concatenate([np.abs(other), np.angle(other / safe)])

    relative = slopes / safe[:, None, None]
    radial = relative.real * np.abs(safe)[:, None, None]
    modulus_std, phase_std = np.split(view.std(polar, np.concatenate([radial, relative.imag])), 2)
    return pd.DataFrame(
        {
            "eigenvalue": values,
            "modulus": np.abs(values),
            "modulus_std": modulus_std,
            "phase": np.angle(values),
            "phase_std": phase_std,
        }
    )
