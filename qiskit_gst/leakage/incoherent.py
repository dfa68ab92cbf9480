"""The fit of incoherent leakage: from a rough fit of the qubits, through ever deeper circuits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.readings import LeakedReadout
from qiskit_gst.estimation.fitter import Fitter
from qiskit_gst.estimation.gauge import GaugeFixer
from qiskit_gst.estimation.linear import Inversion, SpanError
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.quasi_newton import Solution, factorize
from qiskit_gst.estimation.search import error_floor
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.level_layout import LevelLayout
from qiskit_gst.leakage.model import CPTP, TP, LeakyFit, LeakyModel, moved_inside
from qiskit_gst.leakage.posterior import Posterior, Prior, barrier_curvature, last_mu
from qiskit_gst.leakage.uncertainty import qubit_elements
from qiskit_gst.models.catalog import Model, parameter_space
from qiskit_gst.models.cones import barrier_order
from qiskit_gst.models.leaky_blocks import LeakyGate
from qiskit_gst.models.leaky_priors import (
    assumptions,
    gate_errors,
    seepage_widths,
    stochastic_errors,
)

# Up to this depth, a qubit's own model is near enough to start from.
_SHALLOW = 16
_TRIES, _ROUGH_PLAY = 9, 0.2
# A prior that lies this many standard deviations from the counts is widened by a factor.
_CONFLICT, _WIDENING = 2.3, 4


def fit_incoherent(
    problem: Problem,
    merged: Problem,
    qubits: Model,
    readings: Sequence[LeakedReadout],
    *,
    inversion: Inversion | GSTError,
    start: Array | None = None,
) -> LeakyFit:
    """Fit the model. CPTP goes first, since a rare outcome is soon predicted below zero without it.

    Args:
        problem: The counts, on a ``LevelLayout``.
        merged: The same on the qubits' layout, with each 2 counted as a 1.
        qubits: The model of the qubits' part.
        readings: How each leaked qubit reads.
        inversion: Linear GST of ``merged``, or why there is none. Then no TP model is fitted.
        start: A first guess at the qubits' elements.
    """
    complete, found = (
        isinstance(inversion, Inversion),
        list[tuple[Posterior, LeakyModel, Solution]](),
    )
    if isinstance(inversion, SpanError):
        # The counts barely respond to the circuits, so there is nothing to search for.
        blank = merged.layout.target.with_noise(depolarization=0.01, spam_error=0.3)
        model = _anchored(problem, merged.layout.pack(blank), readings, complete)
        starts = iter([(model, _first_guess(model, model.anchor, 1e-3), int(problem.depths[-1]))])
    else:
        starts = _starts(problem, merged, readings, start, complete)
    for model, parameters, depth in starts:
        parameters = _climb(model, model.prior, problem, parameters, depth)
        posterior = Posterior(model.space, problem, model.prior)
        found.append((posterior, model, posterior.descend(parameters, 1.0)))
        if not posterior.is_poor(found[-1][2], slack=barrier_order(model.space.cones) / 2):
            break
    posterior, model, rough = min(found, key=lambda one: one[2].value)
    # The deep circuits have measured the errors far better than the anchor's did.
    inside = model.layout.restrict(model.space.elements(rough.parameters))
    widths = seepage_widths(stochastic_errors(model.layout.inner, inside), len(readings))
    model = model.with_assumptions(replace(model.assumed, seepage_widths=widths))
    posterior = Posterior(model.space, problem, model.prior, posterior.matrix)
    physical = posterior.finish(rough.parameters)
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


def _climb(model: LeakyModel, prior: Prior, problem: Problem, start: Array, depth: int) -> Array:
    """Fit, roughly, each stage that is deeper than ``depth``, but for the last."""
    for end in problem.stage_ends(4 if model.complete else 2)[:-1]:
        if problem.depths[end - 1] > depth:
            stage = Posterior(model.space, problem.select(slice(end)), prior)
            start = stage.sketch(start).parameters
    return start


def _starts(
    problem: Problem,
    merged: Problem,
    readings: Sequence[LeakedReadout],
    start: Array | None,
    complete: bool,
) -> Iterator[tuple[LeakyModel, Array, int]]:
    """Yield a model, a first guess, and the depth up to which that guess already fits."""
    inner, floor, deepest = merged.layout, error_floor(problem), int(problem.depths[-1])

    def anchored(rough: Array) -> LeakyModel:
        return _anchored(problem, rough, readings, complete)

    def fitted(depth: int) -> tuple[LeakyModel, Array, int]:
        part = merged.select(slice(np.searchsorted(merged.depths, depth, side="right")))
        fitter = Fitter(part, TP if complete else CPTP, "MLE", "default", inner.ideal)
        model = anchored(fitter.run(start).elements)
        return model, _first_guess(model, model.anchor, floor), depth

    if not complete and len(readings) > 1:
        # Among a pair's many undetermined directions, only a small model finds large rotations.
        near = inner.pack(inner.target.with_noise(depolarization=0.005, spam_error=0.03))
        small = replace(anchored(near if start is None else start), qubits=Model("H+S"))
        prior = small.beliefs[0] + small.beliefs[1] + small.near_anchor(_ROUGH_PLAY)
        guess = _climb(small, prior, problem, _first_guess(small, small.anchor, floor), 0)
        guess = Posterior(small.space, problem, prior).descend(guess, 0.1).parameters
        model = anchored(qubit_elements(small.layout, small.space.elements(guess)))
        yield model, moved_inside(model, small, guess, floor), deepest
        return
    yield (first := fitted(max(min(_SHALLOW, deepest), int(problem.depths[0]))))
    model, _, depth = first
    if complete and depth < deepest:
        yield fitted(deepest)
    # With few circuits for each germ, a phase can slip by a turn from one depth to the next.
    for seed in range(0 if complete else _TRIES):
        turned = inner.pack(inner.target.with_noise(rotation=0.02, seed=seed))
        turned[inner.states_start :] = model.anchor[inner.states_start :]
        yield model, _first_guess(model, turned, floor), depth * 2 ** (seed % 3)


def _anchored(
    problem: Problem, rough: Array, readings: Sequence[LeakedReadout], complete: bool
) -> LeakyModel:
    """Set the gauge and the priors by a rough fit of the qubits."""
    layout = problem.layout
    assert isinstance(layout, LevelLayout)
    inner, repeats = layout.inner, problem.table.gate_counts.max(axis=0)[layout.estimated]
    anchor = GaugeFixer(parameter_space(TP, inner), "default", inner.ideal, repeats)(rough)
    errors = stochastic_errors(inner, anchor)
    assumed = assumptions(readings, layout.digits, _misread(layout, anchor), errors)
    # Where gates are undetermined, a change of gauge would carry the rough fit out of its model.
    kept = anchor if complete or len(readings) == 1 else rough
    return LeakyModel(layout, CPTP, assumed, kept, repeats, complete=complete)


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


def _first_guess(model: LeakyModel, elements: Array, floor: float) -> Array:
    """Return the parameters of some elements of the qubits, with a little leakage."""
    layout, space, assumed = model.layout, model.space, model.assumed
    gates, parts = layout.inner.split(elements)[0], []
    errors = np.maximum(np.abs(gate_errors(layout.inner, elements)), floor)
    for k, (block, gate) in enumerate(zip(space.blocks, gates, strict=False)):
        assert isinstance(block, LeakyGate)
        leakage = np.full(layout.levels.qubits, min(errors[k] / 10, 1e-3, 3 * floor))
        parts += [block.inner.interior(gate.ravel(), floor)]
        parts += [block.extras(leakage, min(assumed.seepage_widths[k, 0] / 3, 10 * floor))]
    return np.concatenate(
        parts + space.spam_start(layout.with_spam(elements), assumed.readout, 2e-3)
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
