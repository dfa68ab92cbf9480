"""The search for each gate's phase on level 2, and for its couplings to that level.

The counts depend on the phases only through the small couplings, and deep circuits make the
likelihood oscillate in them. So a model with few parameters climbs through the depths from several
starts. Where the best no longer fits, random changes of it are screened, and the likeliest go on.
"""

import numpy as np

from qiskit_gst.assessment.moments import circuit_means
from qiskit_gst.core import basis, generators
from qiskit_gst.core.basis import Array
from qiskit_gst.core.levels import jump
from qiskit_gst.estimation.objectives import Likelihood, observed_chi_squared
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.quasi_newton import Solution, minimize
from qiskit_gst.estimation.search import error_floor
from qiskit_gst.forward.fisher import jacobian
from qiskit_gst.forward.level_layout import LevelLayout
from qiskit_gst.forward.simulation import normalized
from qiskit_gst.leakage.model import LeakyModel
from qiskit_gst.leakage.posterior import Prior
from qiskit_gst.models.leaky_blocks import PhasedGate, local_transitions
from qiskit_gst.models.leaky_spaces import LeakySpace, phase_generator, phased_ideals, spam_blocks

_STARTS, _KEPT = 10, 4
# At one depth: the most rounds of changes, how many each screens, and how many of those it fits.
_GENERATIONS, _SCREENED, _FITTED = 3, 200, 4
_ASTRAY = 2.5
# A gate's couplings from level 0 and from level 1: their places, and their sizes in a start.
_COUPLINGS, _SIZES = slice(13, 17), np.array([0.008, 0.008, 0.02, 0.02])


class PhaseSearch:
    """Rough fits, in which a gate has any error on the qubit and little noise on level 2.

    Args:
        model: The coherent model, whose phases are not used.
        problem: The counts.
        spam: Elements whose SPAM the fits stay near.
    """

    def __init__(self, model: LeakyModel, problem: Problem, spam: Array) -> None:
        layout = self._layout = model.layout
        self._problem, self._rng = problem, np.random.default_rng(0)
        errors, turn = _generators(layout), phase_generator(layout)
        gates = [
            PhasedGate(rows, errors[: 0 if name in layout.inner.fixed_gates else None], turn, base)
            for name, rows, base in phased_ideals(layout, np.zeros(len(layout.free_gates)))
        ]
        readout = model.assumed.readout
        self.space = LeakySpace(layout, [*gates, *spam_blocks(layout, readout, False)])
        held = np.eye(layout.size)[layout.states_start :] / 0.005
        self._prior = model.held_gauge + model.beliefs[0] + Prior(held, held @ spam)
        self._spam = self.space.spam_start(spam, readout, 1e-3)
        # Each parameter is drawn to its centre, by a spring of this width.
        centres, widths = list[float](), list[float]()
        anchor = layout.inner.unpack(model.anchor).gates
        for name in layout.free_gates:
            centres, widths = [*centres, 0.0], [*widths, 1e3]
            if name in layout.inner.free_gates:
                error = anchor[name] @ layout.inner.target.gates[name].T - np.eye(4)
                rates = generators.dual_generators(2) @ error.ravel()
                noise = max(rates[3:6].mean(), error_floor(problem) / 3)
                centres += [*rates[:3], *[noise] * 3, *[0] * 10, 0, noise]
                widths += [*[0.1] * 3, *[2 * noise] * 9, *[0.1] * 4, 2 * noise, 6 * noise]
        self._centres = np.concatenate([centres, *self._spam])
        self._stiffness = np.pad(np.array(widths) ** -2.0, (0, self.space.size - len(widths)))
        # Rates that must not go negative meet a stiff spring at zero.
        self._walls = np.zeros(self.space.size)
        for own in self.space.parts(self._walls)[: len(gates)]:
            own[4:7] = own[17:] = (3 / error_floor(problem)) ** 2

    def _start(self, number: int) -> Array:
        """Draw couplings and phases. The first few have the phases that are the most usual."""
        layout, rng, point = self._layout, self._rng, self._centres.copy()
        shared = rng.uniform(-np.pi, np.pi)
        for name, own in zip(layout.free_gates, self.space.parts(point), strict=False):
            ideal = layout.inner.target.gates[name]
            half, about_z = (
                np.arccos(np.sqrt(np.clip(ideal.trace() / 4, 0, 1))),
                ideal[3, 3] > 0.999,
            )
            # In step with the qubit; or, in a transmon, one anharmonic phase and virtual Z gates.
            usual = [0, -half * (not about_z), -half, half]
            usual += [
                3 * half * np.sign(ideal[2, 1] + 1e-9) if about_z and half > 1e-6 else shared
            ] * 3
            own[0] = usual[number] if number < len(usual) else rng.uniform(-np.pi, np.pi)
            own[_COUPLINGS] = (rng.normal(size=4) * _SIZES)[: len(own[_COUPLINGS])]
        return point

    def _changed(self, parent: Array) -> Array:
        """Draw new phases for some gates, and perhaps new couplings."""
        rng, point = self._rng, parent.copy()
        gates = self.space.parts(point)[: len(self._layout.free_gates)]
        count, recouple = rng.choice([1, 1, 1, 2, 2, len(gates)]), rng.uniform() < 0.5
        shift, together = rng.uniform(-np.pi, np.pi), rng.uniform() < 0.5
        for k in rng.permutation(len(gates))[:count]:
            own = gates[k]
            own[0] += shift * rng.choice([-2, -1, 1, 2]) if together else rng.uniform(-np.pi, np.pi)
            if recouple and len(own) > 1:
                own[_COUPLINGS] = rng.normal(size=4) * _SIZES
        return point

    def _screened(self, part: Problem, parent: Array) -> list[Array]:
        """Return the changes of ``parent`` that fit best once the qubit's errors adjust."""
        space, guide = self.space, observed_chi_squared(part.counts)
        others, roots = self._walls == 0, np.sqrt(guide.weights).ravel()
        for own in space.parts(others)[: len(self._layout.free_gates)]:
            own[0], own[4:7], own[_COUPLINGS] = False, True, False
        by_element = jacobian(part.table, space.elements(parent)).reshape(len(roots), -1)
        slopes = space.tangent(parent).pull(by_element.T)[others] * roots
        springs = self._prior.curvature(space, parent) + np.diag(self._stiffness)
        solver = np.linalg.solve(slopes @ slopes.T + springs[np.ix_(others, others)], slopes)
        points = np.array([self._changed(parent) for _ in range(_SCREENED)])
        predicted = np.array([part.table.probabilities(space.elements(p)) for p in points])
        residuals = (predicted - guide.observed).reshape(len(points), -1) * roots
        steps = residuals @ solver.T
        points[:, others] -= steps
        costs = np.sum(residuals * (residuals - steps @ slopes), axis=1)
        return list(points[np.argsort(costs)[:_FITTED]])

    @np.errstate(over="ignore", invalid="ignore")  # A trial step may overflow a deep circuit.
    def _descend(self, part: Problem, start: Array, rounds: int) -> Solution:
        space, prior, guide = self.space, self._prior, Likelihood(part.counts, 1.0)

        def objective(parameters: Array) -> tuple[float, Array]:
            if not np.abs(parameters - start).max() < 2:
                return np.inf, parameters
            elements, offsets = space.elements(parameters), parameters - self._centres
            predicted, pull_back = part.table.linearize(elements)
            (value, slopes), residuals = guide(predicted), prior.residuals(elements)
            gradient = space.tangent(parameters).pull(pull_back(slopes) + residuals @ prior.rows)
            springs, walls = self._stiffness * offsets, self._walls * np.minimum(parameters, 0)
            value += (residuals @ residuals + springs @ offsets + walls @ parameters) / 2
            return value, gradient + springs + walls

        def curvature(parameters: Array) -> Array:
            matrix = space.curvature(part.table, parameters, _weights(part))
            own = self._stiffness + self._walls * (parameters <= 0) + 2
            return matrix + prior.curvature(space, parameters) + np.diag(own)

        return minimize(objective, curvature, start, tolerance=0.3, patience=6, rebuilds=rounds)

    def excess(self, part: Problem, solution: Solution) -> float:
        """Return by how many standard deviations a fit is worse than the truth would be."""
        predicted = part.table.probabilities(self.space.elements(solution.parameters))
        expected = circuit_means(normalized(np.nan_to_num(predicted)), part.shots).sum() / 2
        return float((solution.value - expected) / np.sqrt(expected + 1))

    def _improved(self, part: Problem, found: list[Solution], number: int) -> list[Solution]:
        """Add the fits of some changes of one of the best solutions."""
        parent = found[min(number % 2, len(found) - 1)].parameters
        tried = [found[0].parameters, *self._screened(part, parent)]
        return _distinct(found + [self._descend(part, point, 2) for point in tried])

    def climb(self, *, to_the_end: bool) -> list[Solution]:
        """Climb from new starts, and return the solutions, the best first.

        Unless ``to_the_end``, return none as soon as some depth is beyond repair.
        """
        problem, points = self._problem, [self._start(k) for k in range(_STARTS)]
        ends = [end for end in problem.stage_ends(2)[:-1] if problem.depths[end - 1] >= 8]
        generations = _GENERATIONS
        for end in [*ends, len(problem.sequences)]:
            part = problem.select(slice(end))
            found = _distinct([self._descend(part, point, 2) for point in points])
            for generation in range(generations):
                if self.excess(part, found[0]) > 0:
                    found = self._improved(part, found, generation)
            if self.excess(part, found[0]) > _ASTRAY and end in ends:
                if not to_the_end:
                    return []
                generations = 1
            kept = found[: max(_KEPT, 3 * len(points) // 4)]
            points = [one.parameters for one in kept if one.value <= found[0].value + 100]
        return found

    def polished(self, found: list[Solution]) -> Solution:
        """Go on changing the best solutions until that stops helping."""
        found, idle = _distinct(found), 0
        for generation in range(4 * _GENERATIONS):
            before, found = found[0].value, self._improved(self._problem, found, generation)
            if (idle := 0 if found[0].value < before - 1.5 else idle + 1) == _GENERATIONS:
                break
        return self._descend(self._problem, found[0].parameters, 6)


def _weights(part: Problem) -> Array:
    """Return the inverse variances of the frequencies, as the counts give them."""
    return observed_chi_squared(part.counts).weights


def _distinct(found: list[Solution]) -> list[Solution]:
    """Sort solutions, and drop those that have come to the phases of a better one."""
    kept: list[Solution] = []
    for one in sorted(found, key=lambda solution: np.nan_to_num(solution.value, nan=np.inf)):
        if all(np.abs(np.sin((one.parameters - k.parameters) / 2)).max() > 0.03 for k in kept):
            kept.append(one)
    return kept


def _generators(layout: LevelLayout) -> Array:
    """Return the qubit's twelve error generators, four couplings, even leakage and seepage."""
    levels = layout.levels
    paulis = np.pad(np.sqrt(2) * basis.operator_basis(2)[1:], ((0, 0), (0, 1), (0, 1)))
    couplings = [z * jump(2, level) for level in (0, 1) for z in (1, 1j)]
    return np.array(
        [levels.commutator(pauli) for pauli in paulis]
        + [levels.dissipator(paulis, rates) for rates in generators.dissipator_coefficients(2)]
        + [levels.commutator(up + basis.dagger(up)) for up in couplings]
        + list(local_transitions(levels, 0)[[0, 4]])
    )
