"""Leakage and seepage (Wood and Gambetta, arXiv:1704.03081), and metrics that count them."""

from collections.abc import Callable
from itertools import compress

import numpy as np
import pandas as pd

from qiskit_gst.assessment import metrics
from qiskit_gst.assessment.error_bars import ErrorBars
from qiskit_gst.assessment.gate_views import GateView
from qiskit_gst.assessment.measured import Measured
from qiskit_gst.core import basis, distances
from qiskit_gst.core.basis import Array
from qiskit_gst.core.levels import LEAKED, Levels, jump
from qiskit_gst.core.readings import UNKNOWN
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.leakage.model import LeakyFit
from qiskit_gst.leakage.uncertainty import LeakyUncertainty
from qiskit_gst.models.leaky_priors import gate_errors, readout_slopes

# Error bars by which leakage must exceed zero to count as seen.
SIGNIFICANT = 3
# The least share of a variance that the counts must hold, and the most that a prior may.
_LEAST_SHARE, _MOST_PRIOR = 0.12, 0.2

Metric = Callable[[Array, Array], tuple[float, Array]]


def leakage_table(
    fit: LeakyFit, error_bars: ErrorBars, spread: LeakyUncertainty | None
) -> pd.DataFrame:
    """Return L1 and L2 of each gate and, on a pair, of each of its qubits.

    Without ``spread`` the counts support no finding, and nothing is marked as determined.
    """
    layout, elements = fit.model.layout, fit.elements
    levels, free = layout.levels, list(layout.inner.free_gates)
    errors = np.minimum(gate_errors(layout.inner, layout.restrict(elements)), 0.01)
    table = pd.DataFrame(index=pd.Index(free, name="gate"))
    for qubit in (None, *range(levels.qubits)) if levels.qubits > 1 else (None,):
        end = "" if qubit is None else f"_{qubit}"
        readings = fit.readings if qubit is None else [fit.readings[qubit]]
        known = spread is not None and UNKNOWN not in readings and not is_ambiguous(fit)
        for name, slope in (("leakage", levels.leakage(qubit)), ("seepage", levels.seepage(qubit))):
            slopes = layout.gate_functionals(slope)
            values = slopes @ elements
            bars = np.linalg.norm(error_bars.deviations(slopes.__matmul__, jacobian=slopes), axis=0)
            counts, prior = spread.shares(slopes) if spread else np.zeros((2, len(free)))
            if name == "leakage":
                # Positivity also bounds L1 by the gate's whole error, which says nothing of it.
                determined = ((counts > _LEAST_SHARE) | (bars < errors / 3)) & known
                seen = bool(np.any(values > SIGNIFICANT * bars))
            else:
                determined = (counts > _LEAST_SHARE) & (prior < _MOST_PRIOR) & seen
                determined &= not is_ambiguous(fit)
            table[name + end], table[f"{name}{end}_std"] = values, bars
            table[f"{name}{end}_determined"] = determined
    if levels.coherent:
        gates = layout.split(elements)[0][layout.estimated]
        found = [coherent_leakage(levels, gate) for gate in gates]
        slopes = layout.gate_functionals(np.array([slope for _, slope in found]))
        deviations = error_bars.deviations(slopes.__matmul__, jacobian=slopes)
        table["coherent_leakage"] = [value for value, _ in found]
        table["coherent_leakage_std"] = np.linalg.norm(deviations, axis=0)
    fixed = {name: True if name.endswith("determined") else 0.0 for name in table}
    every = [{**fixed, **table.to_dict("index").get(name, {})} for name in layout.target.gates]
    return pd.DataFrame(every, index=pd.Index(list(layout.target.gates), name="gate"))


def is_ambiguous(fit: LeakyFit) -> bool:
    """Whether the fit is coherent and has two outcomes, so that other phases can fit as well."""
    return fit.model.layout.levels.coherent and fit.model.layout.digits == 2


def depth_table(fit: LeakyFit, problem: Problem) -> pd.DataFrame:
    """Return, for each depth, the share of shots that end leaked, and of those that read a 2."""
    layout, table = fit.model.layout, problem.table
    # A measurement whose first effect is "leaked" gives the population.
    probe = fit.elements.copy()
    layout.split(probe)[2][:] = layout.levels.lost
    labels, numbers = table.outcome_labels
    twos = np.array([LEAKED in label for label in labels])[numbers]
    sums = (
        pd.DataFrame(
            {
                "circuits": 1,
                "leaked": problem.shots * table.probabilities(probe)[:, 0],
                "predicted": problem.shots
                * np.sum(table.probabilities(fit.elements) * twos, axis=1),
                "observed": np.sum(problem.counts * twos, axis=1),
                "shots": problem.shots,
            }
        )
        .groupby(pd.Index(problem.depths, name="depth"))
        .sum()
    )
    shots = sums.pop("shots")
    sums[["leaked", "predicted", "observed"]] = sums.iloc[:, 1:].div(shots, axis=0)
    if layout.digits == 2:
        return sums[["circuits", "leaked"]]
    variance = np.maximum(sums["observed"] * (1 - sums["observed"]), 1 / shots) / shots
    return sums.assign(observed_std=np.nan if problem.holds_probabilities else np.sqrt(variance))


def leaked_readout(fit: LeakyFit) -> Array:
    """Return the fitted chance of each digit for each leaked qubit, in the first measurement."""
    return readout_slopes(fit.model.layout)[0] @ fit.elements


def coherent_leakage(levels: Levels, gate: Array) -> tuple[float, Array]:
    """Return the part of L1 that a rotation towards level 2 causes, and its gradient.

    That rotation also gives level 2 a coherence with the qubit, whose squared size is twice this.
    """
    if not levels.coherent:
        return 0.0, np.zeros_like(gate)
    leaked = levels.leaked(0)
    outside = np.eye(9) - levels.embed @ levels.embed.T - np.outer(leaked, leaked)
    coherence = outside @ gate @ leaked
    return float(coherence @ coherence) / 4, np.outer(coherence, leaked) / 2


def subspace_metrics(levels: Levels, gate: Array, ideal: Array) -> dict[str, tuple[float, Array]]:
    """Return the metrics of a leaky gate on inputs within the qubits' levels, with gradients."""
    embed = levels.embed
    d = 2**levels.qubits

    def inside(metric: Metric) -> tuple[float, Array]:
        value, slope = metric(embed.T @ gate @ embed, ideal)
        return value, embed @ slope @ embed.T

    # Where the state leaks to does not change a distance, so one more level stands for them all.
    inputs = basis.to_vector(np.pad(basis.operator_basis(d), ((0, 0), (0, 1), (0, 1))))
    outputs = levels.span.T
    if levels.qubits > 1:
        outputs = inputs.T @ embed.T + np.outer(basis.to_vector(jump(d, d, d + 1)), levels.lost)
    difference = outputs @ (gate @ embed - embed @ ideal) @ inputs

    def apart(
        distance: Callable[[Array], tuple[float, Array]], scale: float
    ) -> tuple[float, Array]:
        value, slope = distance(difference)
        return scale * value, scale * outputs.T @ slope @ inputs.T @ embed.T

    return {
        "process_infidelity": inside(metrics.process_infidelity),
        "average_gate_infidelity": inside(metrics.average_gate_infidelity),
        "diamond_distance": apart(distances.diamond_distance, 1),
        "trace_distance": apart(distances.trace_distance, (d + 1) / d),
        "eigenvalue_infidelity": inside(metrics.eigenvalue_infidelity),
        "unitarity": inside(metrics.unitarity),
    }


def bare_metrics(fit: LeakyFit) -> dict[str, dict[str, float]]:
    """Return ``subspace_metrics`` of every gate, without error bars."""
    layout = fit.model.layout
    span, gates = layout.levels.span, layout.unpack(fit.elements).gates
    return {
        name: {
            metric: float(value)
            for metric, (value, _) in subspace_metrics(
                layout.levels, span @ gates[name] @ span.T, ideal
            ).items()
        }
        for name, ideal in layout.inner.target.gates.items()
    }


def counting_leakage(
    table: pd.DataFrame, views: list[GateView], fit: LeakyFit, error_bars: ErrorBars, unseen: Array
) -> pd.DataFrame:
    """Return a table of the qubits' own metrics, with leakage counted as error.

    ``views`` are the gates where nothing leaks, whose deviations have the rows of ``error_bars``.
    A metric that moves along the qubits' ``unseen`` directions gets an infinite error bar.
    """
    layout, table = fit.model.layout, table.copy()
    levels = layout.levels
    for view in views:
        if view.rows is None:
            continue
        rows = layout.gate_rows(view.name)
        gate = fit.elements[rows].reshape(levels.width, -1)

        def deviations(slope: Array, rows: slice = rows) -> Array:
            jacobian = slope.reshape(1, -1)
            return error_bars.deviations(jacobian.__matmul__, rows, jacobian)[:, 0]

        found = {
            name: (value, deviations(slope))
            for name, (value, slope) in subspace_metrics(levels, gate, view.ideal).items()
        }
        plain = metrics.gate_metrics(view.gate, view.ideal)
        own = {
            name: (value, view.deviations(np.ravel, slope[None])[:, 0])
            for name, (value, slope) in plain.items()
        }
        turned, slope = coherent_leakage(levels, gate)
        rest = np.vdot(levels.leakage(), gate) - turned, levels.leakage() - slope
        for name, (value, extra) in (("coherent", (turned, slope)), ("stochastic", rest)):
            base, spread = own[f"{name}_infidelity"]
            found[f"{name}_infidelity"] = base + value, spread + deviations(extra)
        (a, d_a), (b, d_b) = found["coherent_infidelity"], found["stochastic_infidelity"]
        total = a + max(b, 0) + 1e-24
        found["coherent_share"] = a / total, ((total - a) * d_a - a * d_b) / total**2
        for name, (value, spread) in found.items():
            # What the table's error bar has beyond the linear one is a distance's bias.
            bias = table.at[view.name, f"{name}_std"] ** 2 - own[name][1] @ own[name][1]
            table.at[view.name, name] = value
            table.at[view.name, f"{name}_std"] = np.sqrt(spread @ spread + np.maximum(bias, 0))
        if unseen.size:
            values, slopes = map(np.array, zip(*plain.values(), strict=True))
            jacobian = slopes.reshape(len(plain), -1)
            bars = Measured.of(values, np.ravel, jacobian, view.error_bars, unseen, view.rows).std
            table.loc[view.name, [f"{k}_std" for k in compress(plain, np.isinf(bars))]] = np.inf
    table.attrs["gauge_free_to_first_order"] = [
        *table.attrs["gauge_free_to_first_order"],
        *table.attrs["gauge_free"],
    ]
    table.attrs["gauge_free"] = []
    return table
