"""The fit of incoherent leakage: from a rough fit of the qubits, through ever deeper circuits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.readings import Reading
from qiskit_gst.estimation.fitter import Fitter
from qiskit_gst.estimation.gauge import GaugeFixer
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.quasi_newton import Solution, factorize
from qiskit_gst.estimation.search import error_floor
from qiskit_gst.forward.level_layout import LevelLayout
from qiskit_gst.leakage.model import CPTP, TP, LeakyFit, LeakyModel, moved_inside
from qiskit_gst.leakage.posterior import Posterior, barrier_curvature, last_mu
from qiskit_gst.models.catalog import Model, parameter_space
from qiskit_gst.models.leaky_blocks import LeakyGate
from qiskit_gst.models.leaky_priors import assumptions, gate_errors

# Up to this depth, a qubit's own model is near enough to start from.
_SHALLOW = 16
# A prior that lies this many standard deviations from the counts is widened by a factor.
_CONFLICT, _WIDENING = 2.3, 4


def fit_incoherent(
    problem: Problem,
    merged: Problem,
    qubits: Model,
    readings: Sequence[Reading],
    *,
    complete: bool,
    start: Array | None = None,
) -> LeakyFit:
    """Fit the model. CPTP goes first, since a rare outcome is soon predicted below zero without it.

    Args:
        problem: The counts, on a ``LevelLayout``.
        merged: The same on the qubits' layout, with each 2 counted as a 1.
        qubits: The model of the qubits' part.
        readings: How each leaked qubit reads.
        complete: Whether the circuits determine a TP gate set. If not, none is fitted.
        start: A first guess at the qubits' elements.
    """
    deepest = int(problem.depths[-1])
    tries = [min(_SHALLOW, deepest), deepest] if complete else [deepest]
    found: list[tuple[Posterior, LeakyModel, Solution]] = []
    for depth in dict.fromkeys(tries):
        rows = slice(np.searchsorted(merged.depths, depth, side="right"))
        model = _anchored(problem, merged.select(rows), TP if complete else CPTP, readings, start)
        found.append(_climb(model, problem, depth))
        if not found[-1][0].is_poor(found[-1][2]):
            break
    posterior, model, physical = min(found, key=lambda one: one[2].value)
    model, physical = widened(model, posterior, physical)

    def refit(other: LeakyModel) -> Solution:
        inside = moved_inside(other, model, physical.parameters, error_floor(problem))
        matrix = posterior.matrix if other.is_linear else None
        return Posterior(other.space, problem, other.prior, matrix).finish(inside)

    tested = refit(model.with_qubits(TP)) if complete and qubits != TP else None
    chosen = model if qubits == CPTP else model.with_qubits(qubits)
    final = physical if qubits == CPTP else refit(chosen)
    converged = final.converged and (tested is None or tested.converged)
    tp_parameters = None if tested is None else tested.parameters
    return LeakyFit(chosen, tuple(readings), final.parameters, converged, tp_parameters)


def _anchored(
    problem: Problem,
    merged: Problem,
    qubits: Model,
    readings: Sequence[Reading],
    start: Array | None,
) -> LeakyModel:
    """Fit the qubits alone, and set the gauge and the priors by that."""
    layout, inner = problem.layout, merged.layout
    assert isinstance(layout, LevelLayout)
    repeats = problem.table.gate_counts.max(axis=0)[layout.estimated]
    rough = Fitter(merged, qubits, "MLE", "default", inner.ideal).run(start).elements
    anchor = GaugeFixer(parameter_space(TP, inner), "default", inner.ideal, repeats)(rough)
    errors = np.abs(gate_errors(inner, anchor))
    assumed = assumptions(readings, layout.digits, _misread(layout, anchor), errors)
    return LeakyModel(layout, CPTP, assumed, anchor, repeats)


def _misread(layout: LevelLayout, anchor: Array) -> Array:
    """Return the chance that each qubit's 0, and its 1, is misread, if preparation is not at fault.

    A gauge shares the loss of contrast between the two, and this gives it all to the readout.
    """
    inner, count = layout.inner, layout.levels.qubits
    (_, states, effects), (_, ideal_states, ideal) = inner.split(anchor), inner.split(inner.ideal)
    name, outcomes = next(iter(inner.outcomes.items()))
    purity = np.linalg.norm(states[0, 1:]) / (np.linalg.norm(ideal_states[0, 1:]) or np.inf)
    scale = np.array([1] + [min(purity, 1) or 1] * (inner.width - 1))
    rows = inner.effect_rows[name]
    confusion = effects[rows] * scale @ ideal[rows].T
    bits = np.array([[int(k[-1 - qubit]) for k in outcomes] for qubit in range(count)])
    return np.array(
        [[confusion[own != bit][:, own == bit].sum() for bit in (0, 1)] for own in bits]
    ) / 2 ** (count - 1)


def _climb(
    model: LeakyModel, problem: Problem, depth: int
) -> tuple[Posterior, LeakyModel, Solution]:
    """Fit the circuits up to ``depth``, then deeper ones in stages, and last all of them."""
    parameters = first_guess(model, error_floor(problem))
    for end in problem.stage_ends(4)[:-1]:
        if problem.depths[end - 1] > depth:
            stage = Posterior(model.space, problem.select(slice(end)), model.prior)
            parameters = stage.sketch(parameters).parameters
    posterior = Posterior(model.space, problem, model.prior)
    return posterior, model, posterior.finish(parameters)


def first_guess(model: LeakyModel, floor: float) -> Array:
    """Return the anchor, with a little leakage."""
    layout, space, assumed = model.layout, model.space, model.assumed
    gates, parts = layout.inner.split(model.anchor)[0], []
    errors = np.maximum(np.abs(gate_errors(layout.inner, model.anchor)), floor)
    for k, (block, gate) in enumerate(zip(space.blocks, gates, strict=False)):
        assert isinstance(block, LeakyGate)
        leakage = np.full(layout.levels.qubits, min(errors[k] / 10, 1e-3, 3 * floor))
        parts += [block.inner.interior(gate.ravel(), floor)]
        parts += [block.extras(leakage, min(assumed.seepage_widths[k, 0] / 3, 10 * floor))]
    return np.concatenate(
        parts + space.spam_start(layout.with_spam(model.anchor), assumed.readout, 2e-3)
    )


def widened(
    model: LeakyModel, posterior: Posterior, solution: Solution
) -> tuple[LeakyModel, Solution]:
    """Widen each prior that the counts contradict, and fit again.

    The readout's are kept where the model fits poorly, since any other fault would pull on them.
    """
    space, problem = model.space, posterior.problem
    for _ in range(3):
        parameters, assumed = solution.parameters, model.assumed
        assert posterior.matrix is not None
        total = posterior.matrix + model.prior.curvature(space, parameters)
        solve = factorize(total + barrier_curvature(space, parameters, last_mu(space)))
        conflicts = []
        for prior in model.beliefs:
            slopes = space.tangent(parameters).pull(prior.rows.T).T
            heard = 1 - np.array([slope @ solve(slope) for slope in slopes])
            residuals = np.abs(prior.residuals(space.elements(parameters)))
            conflicts.append(residuals > _CONFLICT * np.sqrt(np.maximum(heard, 0.1)))
        readout = np.zeros_like(assumed.lesser)
        readout[assumed.lesser] = conflicts[0].reshape(len(space.layout.outcomes), -1).any(axis=0)
        readout &= assumed.adaptable & (not posterior.is_poor(solution))
        seepage = conflicts[1].reshape(assumed.seepage_widths.shape) & (assumed.seepage_widths < 1)
        if not (readout.any() or seepage.any()):
            break
        model = model.with_assumptions(
            replace(
                assumed,
                readout_widths=assumed.readout_widths * _WIDENING**readout,
                seepage_widths=assumed.seepage_widths * _WIDENING**seepage,
            )
        )
        posterior = Posterior(space, problem, model.prior, posterior.matrix)
        solution = posterior.finish(moved_inside(model, model, parameters, error_floor(problem)))
    return model, solution
