"""The scatter and the bias of an estimate that a model's constraints may hold back.

Near the estimate the log-likelihood is a paraboloid with Fisher's matrix F, and the constraints are
matrices X ⪰ 0. Their barrier, -log det X, is the likelihood's own cut-off made smooth: for one
constraint that the truth just meets, it gives the right root-mean-square error, 1/√2 of the free
one. Let θ be the point where the two balance, B the barrier's Hessian there, and C = (F + B)⁻¹.
Then C is the covariance.

The barrier pushes θ by b = C (X⁻¹ + X⁻¹ E[dX X⁻¹ dX] X⁻¹), where dX has the covariance C F C. The
second term is the repulsion of noisy eigenvalues, which grows with the size of the matrices. Far
from the apex of the constraints' cone, b is the bias of θ, to second order in the noise. At the
apex θ is homogeneous in the noise, and Euler's theorem with Stein's lemma makes its bias 2b. Each
matrix is placed between the two by how much of its small eigenvalues that bias would explain.
"""

from functools import cached_property

import numpy as np

from qiskit_gst.assessment.information import (
    Information,
    fisher_information,
    inverse_root,
    unseen_directions,
    with_prior,
)
from qiskit_gst.core.basis import Array, dagger, hamiltonian_generators
from qiskit_gst.estimation.balance import Paraboloid, balance_point
from qiskit_gst.estimation.objectives import Likelihood
from qiskit_gst.estimation.optimization import frame_directions
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.search import error_floor
from qiskit_gst.forward.gauge_group import project_along
from qiskit_gst.models.blocks import LinearBlock
from qiskit_gst.models.cones import Cone, margin
from qiskit_gst.models.space import ParameterSpace

# A barrier this weak is felt only by the constraints that hold the fit back.
_ACTIVE_MU = 0.01
# What is left of a freed rotation's curvature. With less, the gauge leaks into the knobs.
_LEAST_SHARE = 1e-3


class Neighbourhood:
    """The likelihood and the constraints around an estimate.

    Args:
        space: The model.
        problem: The circuits that the estimator used.
        elements: The estimate.
        pinned: Whether the model's frame was held at the target's.
    """

    def __init__(
        self, space: ParameterSpace, problem: Problem, elements: Array, pinned: bool
    ) -> None:
        self._space, self._problem, self._elements = space, problem, elements
        self._parameters = space.parameters(elements)
        self._fisher = fisher_information(space, problem, self._parameters)
        self._frame = frame_directions(space) if pinned else np.zeros((0, space.size))

    @cached_property
    def _surface(self) -> Paraboloid:
        space, parameters = self._space, self._parameters
        predicted, pull_back = self._problem.table.linearize(space.elements(parameters))
        slopes = pull_back(Likelihood(self._problem.counts)(predicted)[1])
        hessian = with_prior(space, parameters, self._fisher)
        if len(self._frame):
            hessian += 1e14 * self._frame.T @ self._frame
        return Paraboloid(parameters, space.tangent(parameters).pull(slopes), hessian)

    def _balanced(self, start: Array, mu: float) -> Information:
        point, total = balance_point(self._surface, self._space.cones, start, mu)
        return Information(self._space, point, self._fisher, inverse_root(total))

    @cached_property
    def _information(self) -> Information:
        start = self._space.interior(self._elements, error_floor(self._problem))
        return self._balanced(start, 1.0)

    def free_parameters(self) -> float:
        """Return how many parameters the counts decide, and neither the gauge nor a constraint."""
        found = self._information
        if self._space.cones:
            # The way from the estimate to the balance grows as mu, or at worst as its root.
            near = self._parameters + _ACTIVE_MU**0.75 * (found.parameters - self._parameters)
            inside = margin(self._space.cones, near) > 0
            found = self._balanced(near if inside else found.parameters, _ACTIVE_MU)
        return found.effective_parameters

    def unseen(self) -> Array:
        """Return orthonormal columns: the changes of the elements that no circuit would notice."""
        return unseen_directions(self._space, self._parameters, self._fisher, self._frame)

    def root(self) -> Array:
        """Return R, over the elements, such that R Rᵀ is the estimate's mean square error.

        Under constraints, its last column is the bias. The gauge is not yet projected out.
        """
        root = self._information.root
        if self._space.cones:
            root = np.column_stack([root, self._free_turns(), self._bias()])
        return self._space.tangent(self._parameters).push(root)

    def _free_turns(self) -> Array:
        """Return the further scatter of the gates' rotations, which no constraint holds.

        A straight line along a rotation leaves the positive maps, so the barrier's Hessian would
        limit an angle to the root of the infidelity, however little the counts say of it.
        """
        space, point, root = self._space, self._information.parameters, self._information.root
        layout, springs = space.layout, [np.zeros((space.size, 0))]
        names = {*layout.free_gates} & {*layout.unitary_gates}
        starts = {layout.gate_rows(name).start for name in names}
        gates = {
            own.start: block.elements(point[own]).reshape(layout.width, -1)
            for block, own in zip(space.blocks, space.columns, strict=True)
            if isinstance(block, LinearBlock) and block.rows[0] in starts
        }
        for cone in space.cones:
            for columns, matrix in zip(cone.columns, cone.matrices(point), strict=True):
                if columns[0] in gates:
                    turns = hamiltonian_generators(layout.dimension) @ gates[columns[0]]
                    turns = turns.reshape(len(turns), -1)[:, -len(columns) :]
                    inverse = np.linalg.inv(matrix)
                    forces = cone.pull(inverse @ np.tensordot(turns, cone.basis, 1) @ inverse).T
                    values, vectors = np.linalg.eigh(turns @ forces)
                    springs.append(np.zeros((space.size, len(turns))))
                    springs[-1][columns] = forces @ vectors / np.sqrt(values.clip(1e-9))
        # Woodbury's formula for the covariance without those springs.
        images = root.T @ np.hstack(springs)
        shares, vectors = np.linalg.eigh(images.T @ images)
        return root @ (images @ vectors) / np.sqrt((1 - shares).clip(_LEAST_SHARE))

    def _bias(self) -> Array:
        space, point = self._space, self._information.parameters
        covariance = self._information.covariance
        response = self._fisher @ covariance
        forces = []
        for cone in space.cones:
            inverses = np.linalg.inv(cone.matrices(point))
            for columns, inverse in zip(cone.columns, inverses, strict=True):
                scatter = covariance[columns] @ response[:, columns]
                noise = np.tensordot(scatter, cone.basis.view(float), 1).view(complex)
                square = np.tensordot(cone.basis @ inverse, noise, ([0, 2], [0, 1]))
                forces.append(np.zeros(space.size))
                forces[-1][columns] = cone.pull((inverse + inverse @ square @ inverse)[None])[0]
        pushes, back = np.array(forces) @ covariance, self._parameters - point
        at_apex, ideal = 2 * pushes.sum(axis=0) + back, space.parameters(space.layout.ideal)
        shares = [_real_share(cone, self._parameters, at_apex, ideal) for cone in space.cones]
        return at_apex - np.concatenate(shares) @ pushes


def gauge_slack(space: ParameterSpace, elements: Array, free: Array, root: Array) -> Array:
    """Return the change of gauge that noise can cause, where positivity holds the gauge back.

    The gauge stops short of ``free`` in proportion to how far that breaks a constraint, so it is as
    uncertain as the breach. Only the tangent is returned, which no gauge-free quantity feels.
    """
    parameters, share = space.parameters(free), 1.0
    noise = space.tangent(parameters).solve(root)
    for cone in space.cones:
        values, vectors = np.linalg.eigh(cone.matrices(parameters))
        for columns, least, vector in zip(cone.columns, values[:, 0], vectors[..., 0], strict=True):
            if least < 0:
                row = (cone.basis @ vector @ vector.conj()).real
                share = min(share, float(np.linalg.norm(noise[columns].T @ row) / -least))
    gap, directions = elements - free, space.layout.gauge_directions(elements, space.generators)
    return share * (gap - project_along(directions, directions, gap))


def _real_share(cone: Cone, estimate: Array, bias: Array, ideal: Array) -> Array:
    """Return, for each matrix, how much of its small eigenvalues the bias does not explain.

    The small ones are as many as the ideal has zeros. One that exceeds the whole bias is resolved,
    and says no more about the others for being larger. The largest of several is left out, since
    one kind of error alone leaves all the others at the apex.
    """
    values, vectors = np.linalg.eigh(cone.matrices(estimate))
    small = np.linalg.eigvalsh(cone.matrices(ideal)) < 1e-9
    shifts = (dagger(vectors) @ cone.change(bias) @ vectors).diagonal(0, 1, 2).real
    explained = (shifts * small).sum(axis=1)
    capped = np.minimum(values, explained[:, None]) * small
    seen = capped.sum(axis=1) - capped.max(axis=1) * (small.sum(axis=1) > 1)
    return np.where(explained > 0, 1 - explained / np.maximum(seen, abs(explained) + 1e-300), 1)
