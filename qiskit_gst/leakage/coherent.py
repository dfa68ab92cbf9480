"""The fit of coherent leakage on one qubit.

The counts depend on each gate's phase on level 2 only through its small couplings to that level,
and deep circuits make the likelihood oscillate in those phases. So a model with few parameters
climbs from many starts, of which the worse drop out at each depth, and the full model goes on from
the best.
"""

from dataclasses import replace

import numpy as np

from qiskit_gst.core import basis, generators
from qiskit_gst.core.basis import Array
from qiskit_gst.core.levels import jump
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.quasi_newton import Solution
from qiskit_gst.estimation.search import error_floor
from qiskit_gst.forward.level_layout import LevelLayout
from qiskit_gst.leakage.incoherent import widened
from qiskit_gst.leakage.model import LeakyFit, LeakyModel
from qiskit_gst.leakage.posterior import Posterior, Prior
from qiskit_gst.models.leaky_blocks import PhasedGate, local_transitions
from qiskit_gst.models.leaky_spaces import LeakySpace, phase_generator, phased_ideals, spam_blocks

_STARTS, _ROUNDS = 16, 4
_COUPLING = 0.025


def fit_coherent(problem: Problem, incoherent: LeakyFit) -> LeakyFit:
    """Fit the full three-level model to counts on a coherent layout, from the incoherent fit."""
    layout = problem.layout
    assert isinstance(layout, LevelLayout)
    unphased = replace(incoherent.model, layout=layout, phases=np.zeros(len(layout.free_gates)))
    spam = layout.pack(incoherent.model.layout.unpack(incoherent.elements))
    search = _Search(unphased, problem, spam)
    best = search.run()
    for _ in range(_ROUNDS - 1):
        if not search.whole.is_poor(best):
            break
        best = min(best, search.run(), key=lambda solution: solution.value)

    parts = search.space.parts(best.parameters)
    model = replace(unphased, phases=np.array([own[0] for own in parts[: len(layout.free_gates)]]))
    elements, floor = search.space.elements(best.parameters), error_floor(problem)
    gates = model.space.blocks[: len(layout.free_gates)]
    start = [block.interior(elements[block.rows], floor) for block in gates]
    start += model.space.spam_start(elements, model.assumed.readout, 2e-3)
    posterior = Posterior(model.space, problem, model.prior)
    model, solution = widened(model, posterior, posterior.finish(np.concatenate(start)))
    return LeakyFit(model, incoherent.readings, solution.parameters, solution.converged)


class _Search:
    """Many rough fits, in which a gate has any error on the qubit and little noise on level 2."""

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
        self._prior += Prior(model.beliefs[1].rows / 3, model.beliefs[1].centres)
        self.whole = Posterior(self.space, problem, self._prior)
        self._spam = self.space.spam_start(spam, readout, 1e-3)
        self._rates = {
            name: self._own_rates(gate, layout.inner.target.gates[name], error_floor(problem))
            for name, gate in layout.inner.unpack(model.anchor).gates.items()
            if name in layout.inner.free_gates
        }

    @staticmethod
    def _own_rates(gate: Array, ideal: Array, floor: float) -> Array:
        """Return the rates of the qubit's errors, as rotations and an even depolarisation."""
        rates = generators.dual_generators(2) @ (gate @ ideal.T - np.eye(4)).ravel()
        rates[3:6], rates[6:] = max(rates[3:6].mean(), floor), 0
        return rates

    def _start(self, number: int) -> Array:
        """Draw phases and couplings. The first starts have level 2 in step with the qubit."""
        layout, rng, parts = self._layout, self._rng, []
        for name in layout.free_gates:
            trace = np.trace(layout.inner.target.gates[name])
            half_angle = np.arccos(np.sqrt(np.clip(trace / 4, 0, 1)))
            in_step = (0, half_angle, -half_angle)
            parts.append([in_step[number] if number < 3 else rng.uniform(-np.pi, np.pi)])
            if name in self._rates:
                couplings = rng.normal(size=4) * _COUPLING * np.array([0.2, 0.2, 0.7, 0.7])
                parts += [self._rates[name], couplings, [1e-5, 1e-4]]
        return np.concatenate(parts + self._spam)

    def run(self) -> Solution:
        """Climb from new starts, and return the best."""
        problem = self._problem
        points = [self._start(number) for number in range(_STARTS)]
        ends = [end for end in problem.stage_ends(2) if problem.depths[end - 1] >= 8]
        ends = ends or [len(problem.sequences)]
        for left, end in zip(range(len(ends), 0, -1), ends, strict=True):
            posterior = Posterior(self.space, problem.select(slice(end)), self._prior)
            found = sorted((posterior.roam(point, 3) for point in points), key=lambda s: s.value)
            kept = max(2, round(len(found) * (2 / len(found)) ** (1 / left)))
            points = [s.parameters for s in found[:kept] if s.value < found[0].value + 100]
        return self.whole.roam(points[0], 6)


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
