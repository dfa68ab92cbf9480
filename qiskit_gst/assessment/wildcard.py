"""The size of a model violation, as a wildcard budget (Blume-Kohout et al., arXiv:2012.12231)."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from scipy.optimize import linprog
from scipy.special import xlogy

from qiskit_gst.assessment.goodness import Violation
from qiskit_gst.core.basis import Array
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.exceptions import GSTError, public


@public
@dataclass(frozen=True)
class WildcardBudget(Serializable):
    """How far predictions must be allowed to move, in total variation distance, to pass the tests.

    A circuit's allowance is ``spam`` plus ``gates[name]`` for each gate that it plays. Where a
    gate's allowance is well below its diamond distance, the estimate explains most of its error.
    """

    spam: float
    gates: dict[str, float]

    @property
    def total(self) -> float:
        """The sum of the allowances, which is what is minimised."""
        return self.spam + sum(self.gates.values())

    def _encode(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        return cls(value["spam"], value["gates"])


class RelaxedDeviance:
    """Each circuit's least 2ΔlogL when its prediction may move by a total variation distance.

    Probability flows to the outcomes whose frequency exceeds it by the largest ratio, from those
    with the smallest, until the allowance is spent.
    """

    def __init__(self, probabilities: Array, counts: Array) -> None:
        self._shots = counts.sum(axis=1)
        frequencies, probabilities = counts / self._shots[:, None], np.maximum(probabilities, 1e-30)
        order = np.argsort(frequencies / probabilities, axis=1)
        self._f, self._p = (np.take_along_axis(a, order, 1) for a in (frequencies, probabilities))
        self.enough = np.abs(self._f - self._p).sum(axis=1) / 2

    def __call__(self, allowances: Array) -> tuple[Array, Array]:
        """Return the deviances, and their derivatives by the allowances."""
        f, p, moved = self._f, self._p, np.minimum(allowances, self.enough)[:, None]
        low = np.min((p[:, ::-1].cumsum(1) + moved) / np.maximum(f[:, ::-1].cumsum(1), 1e-100), 1)
        high = np.max((p.cumsum(1) - moved) / np.maximum(f.cumsum(1), 1e-100), 1)
        best = np.clip(p, f * low[:, None], f * high[:, None])
        deviances = 2 * self._shots * xlogy(f, f / np.maximum(best, 1e-300)).sum(axis=1)
        return deviances, 2 * self._shots * (1 / high - 1 / low) * (allowances < self.enough)


def wildcard_budget(violation: Violation) -> WildcardBudget:
    """Return the allowances of least sum with which the overall and per-circuit tests pass."""
    problem = violation.problem
    names = problem.layout.free_gates + problem.layout.fixed_gates
    budget = np.zeros(1 + len(names))
    if violation.overall.rejected:
        usage = np.column_stack([np.ones(len(problem.counts)), problem.table.gate_counts])
        deviance = RelaxedDeviance(violation.predicted, problem.counts)
        budget = _least_budget(deviance, usage, violation.circuit_thresholds, violation.threshold)
    allowances = dict(zip(names, budget[1:].tolist(), strict=True))
    return WildcardBudget(float(budget[0]), {g: allowances[g] for g in problem.layout.target.gates})


def _least_budget(deviance: RelaxedDeviance, usage: Array, limits: Array, total: float) -> Array:
    """Solve the convex problem by cutting planes: each is a tangent to the summed deviance."""
    low, high = np.zeros(len(usage)), deviance.enough * (deviance(0 * limits)[0] > limits)
    for _ in range(40):
        middle = (low + high) / 2
        passes = deviance(middle)[0] <= limits
        low, high = np.where(passes, low, middle), np.where(passes, middle, high)
    # Allowances per gate can be far below the solver's tolerance, so work in units of their size.
    unit = 1e-3 / usage.max()
    rows, bounds = list(usage[high > 0]), list(high[high > 0])
    for _ in range(500):
        matrix = np.reshape(rows, (-1, usage.shape[1]))
        sizes = matrix.sum(axis=1)
        program = linprog(
            np.ones(usage.shape[1]), -matrix / sizes[:, None], -(bounds / sizes) / unit
        )
        if not program.success:
            break
        budget = np.maximum(program.x, 0) * unit
        values, slopes = deviance(usage @ budget)
        if values.sum() <= total:
            return budget
        rows.append(-slopes @ usage)
        bounds.append(values.sum() - total * (1 - 1e-6) + rows[-1] @ budget)
    raise GSTError("The search for the wildcard budget did not converge.")
