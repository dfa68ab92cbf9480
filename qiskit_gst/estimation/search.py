"""The choice of starting points: the best guess first, and others when the fit is poor."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.labels import find_relabeling
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.quasi_newton import Solution
from qiskit_gst.estimation.settings import solver_settings
from qiskit_gst.estimation.staged import StagedFit
from qiskit_gst.models.catalog import Model, parameter_space
from qiskit_gst.models.custom import CustomBlock
from qiskit_gst.models.space import ParameterSpace


@dataclass(frozen=True, eq=False)
class _Start:
    """A first guess, and how to climb from it. With no ``growth`` there are no early stages."""

    parameters: Array
    likelihood: bool = False
    growth: int | None = 2


def search_tp(fit: StagedFit, seed: Array | None) -> Solution:
    """Fit the TP model from ``seed``, or from the target if there is none."""
    space, problem = fit.space, fit.problem
    dof = max(problem.independent_outcomes - space.size + len(space.generators), 1)

    def starts() -> Iterator[_Start]:
        guess = _near_target(space, problem) if seed is None else space.parameters(seed)
        yield _Start(guess, growth=4)
        yield _Start(_near_target(space, problem), growth=2 if seed is None else 4)
        yield _Start(guess, likelihood=True)
        if not solver_settings(space.layout).rough_tries:
            # Where counts are few, positivity keeps the early stages from going astray.
            physical = StagedFit(parameter_space(Model("CPTP"), space.layout), problem)
            climbed = physical.climb(_near_target(physical.space, problem), likelihood=True)
            yield _Start(climbed, growth=None)
        for number, angle in enumerate((0.02, 0.05, 0.1, 0.2, 0.4)):
            yield _Start(_near_target(space, problem, angle, number), likelihood=number % 2 == 0)

    # Rare outcomes raise 2ΔlogL by a few percent, which outgrows its scatter on many circuits.
    # Few shots raise it past this, and bring more tries. That is where they are most needed.
    return _best(fit, starts(), acceptable=(dof + max(3 * np.sqrt(2 * dof), dof / 20)) / 2)


def search_model(fit: StagedFit, tp_elements: Array, tp_value: float) -> Solution:
    """Fit any other model, starting from the gauge-fixed TP fit."""
    space, problem = fit.space, fit.problem
    size = space.layout.size

    def starts() -> Iterator[_Start]:
        nearest = space.interior(tp_elements, error_floor(problem))
        yield _Start(nearest, growth=None)
        yield _Start(_near_target(space, problem), growth=4)
        if isinstance(space.blocks[0], CustomBlock):
            yield _Start(space.blocks[0].initial)
        yield _Start(nearest, likelihood=True, growth=4)

    # Even if the model kept none of the TP fit's parameters, a true one would lose no more.
    return _best(fit, starts(), acceptable=tp_value + (size + 3 * np.sqrt(2 * size)) / 2)


def error_floor(problem: Problem) -> float:
    """Return an error per gate that the deepest circuits would barely notice."""
    return 0.03 / max(int(problem.depths[-1]), 3)


def _best(fit: StagedFit, starts: Iterator[_Start], acceptable: float) -> Solution:
    """Try starts until one fits well, several agree, or the allowance for the size is spent."""
    settings = solver_settings(fit.space.layout)
    solutions: list[Solution] = []
    sketches: list[Solution] = []
    for start in starts:
        parameters, fit.matrix, fit.poor = start.parameters, None, bool(sketches)
        if start.growth:
            parameters = fit.climb(parameters, likelihood=start.likelihood, growth=start.growth)
        if settings.rough_tries and start.growth and fit.poor:
            # Such counts have many local maxima. Many rough tries find more than a few exact ones.
            sketches.append(fit.finish(parameters, tolerance=1, effort=0.1))
            if sketches[-1].value < acceptable:
                break
        else:
            solutions.append(fit.finish(parameters))
            best = min(solutions, key=_score)
            agreeing = sum(solution.value < best.value + 0.05 for solution in solutions)
            if (best.converged and best.value < acceptable) or agreeing >= settings.agreeing:
                break
        if 2 * len(solutions) + len(sketches) >= settings.tries:
            break
    if (best := min(solutions + sketches, key=_score)) in sketches:
        fit.matrix = None
        return fit.finish(best.parameters)
    return best


def _score(solution: Solution) -> float:
    return solution.value - 0.01 * solution.converged


def _near_target(
    space: ParameterSpace, problem: Problem, rotation: float = 0.0, seed: int = 0
) -> Array:
    """Return the target, with enough noise that no prediction is zero."""
    layout = space.layout
    noisy = layout.target.with_noise(
        depolarization=0.01, spam_error=0.02, rotation=rotation / layout.dimension, seed=seed
    )
    elements, shallow = layout.pack(noisy), problem.shallow
    if relabeling := find_relabeling(shallow, shallow.counts / shallow.shots[:, None]):
        effects = layout.split(elements)[2]
        effects[relabeling.columns] = effects.copy()
    return space.interior(elements, 1e-3)
