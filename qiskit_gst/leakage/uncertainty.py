"""How well the counts fix a leakage model: its error bars, and what they owe to the priors."""

from functools import cached_property

import numpy as np

from qiskit_gst.assessment.error_bars import HessianErrorBars
from qiskit_gst.assessment.goodness import Violation
from qiskit_gst.assessment.information import Information
from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.triangular import inverse_root
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.search import error_floor
from qiskit_gst.forward.fisher import fisher_weights, weighted_jacobians
from qiskit_gst.forward.level_layout import LevelLayout
from qiskit_gst.leakage.model import LeakyFit, LeakyModel, moved_inside
from qiskit_gst.leakage.posterior import Posterior, barrier_curvature, last_mu


def leaky_information(
    model: LeakyModel, problem: Problem, parameters: Array, mu: float
) -> Information:
    """Return the information at a point, with the priors and ``mu`` times the barrier."""
    space, table = model.space, problem.table
    weights = fisher_weights(table.probabilities(space.elements(parameters)), problem.shots)
    fisher = space.curvature(table, parameters, weights)
    return _information(model, parameters, fisher, mu)


def _information(model: LeakyModel, parameters: Array, fisher: Array, mu: float) -> Information:
    space = model.space
    total = fisher + model.prior.curvature(space, parameters)
    total += barrier_curvature(space, parameters, mu)
    total.flat[:: len(total) + 1] *= 1 + 1e-12
    return Information(space, parameters, fisher, inverse_root(total))


class LeakyUncertainty:
    """The scatter of a fit of leakage, found as that of any fit under positivity.

    The covariance is taken where the likelihood balances the constraints' barrier, and the way from
    the estimate to there is added to it.
    """

    def __init__(self, fit: LeakyFit, problem: Problem) -> None:
        self.fit, self.problem = fit, problem

    @cached_property
    def tested(self) -> Information:
        """The information of the fit on which the model is tested, with its active constraints."""
        model, parameters = self.fit.tested
        return leaky_information(model, self.problem, parameters, last_mu(model.space))

    @cached_property
    def violation(self) -> Violation:
        """The tests of Markovianity."""
        space, parameters = self.tested.space, self.tested.parameters
        return Violation(space, self.problem, space.elements(parameters), self.tested)

    @cached_property
    def balanced(self) -> Information:
        """The information at the balance point."""
        model, problem = self.fit.model, self.problem
        start = moved_inside(model, model, self.fit.parameters, error_floor(problem))
        alike = self.fit.tp_parameters is None or model.is_linear
        matrix = self.tested.fisher if alike else None
        posterior = Posterior(model.space, problem, model.prior, matrix)
        point = posterior.descend(start, 1.0).parameters
        return leaky_information(model, problem, point, 1.0)

    @cached_property
    def free_parameters(self) -> float:
        """How many parameters the counts decide, and no prior or active constraint."""
        fit = self.fit
        if fit.tp_parameters is None:
            return self.tested.effective_parameters
        mu = last_mu(fit.model.space)
        fisher = self.balanced.fisher
        return _information(fit.model, fit.parameters, fisher, mu).effective_parameters

    @cached_property
    def error_bars(self) -> HessianErrorBars:
        """The scatter of the three-level elements, if the model is true."""
        return self._in_gauge(self.balanced.element_root())

    @cached_property
    def widened_error_bars(self) -> HessianErrorBars:
        """The same, widened in each direction to the scatter that the circuits' residuals show."""
        problem, elements, root = self.problem, self.fit.elements, self.balanced.element_root()
        predicted = problem.table.probabilities(elements)
        weights = fisher_weights(predicted, problem.shots)
        residuals = np.sqrt(weights) * (problem.counts / problem.shots[:, None] - predicted)
        scores = np.zeros((len(predicted), root.shape[1]))
        for circuits, rows in weighted_jacobians(problem.table, elements, weights):
            scores[circuits] = np.einsum("ck,ckx->cx", residuals[circuits], rows) @ root
        test = self.violation.overall
        # The fit has absorbed some of the residuals, and a direction that few circuits see, all.
        absorbed = problem.independent_outcomes / max(test.dof, 1)
        values, vectors = np.linalg.eigh(absorbed * scores.T @ scores)
        least = max(test.two_delta_logl / max(test.dof, 1), 1)
        return self._in_gauge(root @ vectors * np.sqrt(np.maximum(values, least)))

    def _in_gauge(self, root: Array) -> HessianErrorBars:
        """Add the offset to a covariance's root, and bring both into the default gauge."""
        model, elements = self.fit.model, self.fit.elements
        layout, (generators, coordinates) = model.layout, model.gauge
        root = np.column_stack([root, self._offset()])
        embed = layout.levels.embed
        directions = layout.gauge_directions(elements, embed @ generators @ embed.T).T
        root -= directions @ (layout.extend(coordinates) @ root)
        # Where positivity holds the gauge back, noise can leave the estimate anywhere short of it.
        short = directions @ (coordinates @ (layout.restrict(elements) - model.anchor))
        return HessianErrorBars(elements, np.column_stack([root, short]))

    def _offset(self) -> Array:
        """Return the change of the elements that stands for the bias which positivity gives.

        For the qubits' own part it is as in ``covariance_root``. A single rate at zero has the
        second moment of a half-normal if its offset counts 1/sqrt(2) times.
        """
        space, d = self.balanced.space, self.fit.model.layout.inner.dimension
        scales = np.concatenate(
            [
                np.where(np.arange(block.size) < getattr(block, "inner", block).size, d / 2, 0.7)
                for block in space.blocks
            ]
        )
        change = scales * (self.balanced.parameters - self.fit.parameters)
        return space.tangent(self.fit.parameters).push(change)

    def shares(self, slopes: Array) -> tuple[Array, Array]:
        """Say where the variance of each of ``slopes @ elements`` comes from.

        Returns:
            The share that is owed to the counts and to the assumed readout, and the share that is
            owed to the prior on seepage. The rest is held by positivity alone.
        """
        model, balanced = self.fit.model, self.balanced
        tangent = model.space.tangent(balanced.parameters)
        whitened = balanced.root.T @ tangent.pull(slopes.T)
        moves = balanced.root @ whitened
        variances = np.sum(whitened**2, axis=0) + 1e-300
        readout, seepage = (
            np.sum((prior.rows @ tangent.push(moves)) ** 2, axis=0) for prior in model.beliefs
        )
        counts = np.sum(moves * (balanced.fisher @ moves), axis=0)
        return (counts + readout) / variances, seepage / variances


def qubit_elements(layout: LevelLayout, elements: Array) -> Array:
    """Return the qubits' gate set where nothing leaks, and where a digit 2 counts as a 1.

    A gate's block on the qubits' levels is this trace-preserving gate, after the Kraus operator of
    not leaking.
    """
    inner, restricted = layout.inner, layout.restrict(elements)
    for gate in inner.split(restricted)[0]:
        chances, states = np.linalg.eigh(basis.to_operator(gate[0]) * np.sqrt(inner.dimension))
        undo = states / np.sqrt(np.maximum(chances, 1e-9)) @ basis.dagger(states)
        gate[:] = gate @ basis.unitary_to_transfer(undo)
    return restricted


def qubit_error_bars(layout: LevelLayout, error_bars: HessianErrorBars) -> HessianErrorBars:
    """Return the scatter of ``qubit_elements``, from that of the three-level elements."""
    inner, root = layout.inner, layout.restrict(error_bars.root.T)
    gates, d = inner.split(root)[0], inner.dimension
    # To first order, giving back what a state lost adds half its anticommutator with the loss.
    products = basis.sandwich(basis.operator_basis(d), np.eye(d)).real * np.sqrt(d)
    gates -= inner.split(inner.ideal)[0] @ np.tensordot(gates[:, :, 0], products, 1)
    return HessianErrorBars(qubit_elements(layout, error_bars.elements), root.T)
