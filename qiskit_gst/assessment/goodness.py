"""Model violation: does any Markovian gate set explain the counts?"""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import chdtrc, chdtri

from qiskit_gst.assessment.information import (
    Information,
    information_at,
    undetermined_directions,
)
from qiskit_gst.assessment.moments import absorption, circuit_means, circuit_variances
from qiskit_gst.core.basis import Array
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.estimation.objectives import circuit_deviances
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.exceptions import public
from qiskit_gst.forward.fisher import fisher_weights, leverages
from qiskit_gst.forward.simulation import normalized
from qiskit_gst.models.space import ParameterSpace

if TYPE_CHECKING:
    import pandas as pd

REJECTION_LEVEL = 1e-3
FAMILY_LEVEL = 0.05
# Random directions that stand in for all the parameters of a large gate set.
_PROBES = 64


@public
@dataclass(frozen=True)
class GoodnessOfFit(Serializable):
    """The test of Markovianity, made on the TP fit whatever model is reported.

    Attributes:
        two_delta_logl: Twice the log-likelihood ratio against the maximal model.
        dof: Independent outcomes less the non-gauge parameters that the circuits can see.
        n_sigma: (2ΔlogL - dof) / sqrt(2 dof), as in the literature.
        p_value: The chance of so large a 2ΔlogL from a Markovian device. Unlike ``n_sigma``, it
            allows for few shots and for probabilities near zero.
    """

    two_delta_logl: float
    dof: int
    n_sigma: float
    p_value: float

    @property
    def rejected(self) -> bool:
        """Whether the p-value is below 0.001."""
        return self.p_value < REJECTION_LEVEL

    def _encode(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        return cls(value["two_delta_logl"], value["dof"], value["n_sigma"], value["p_value"])


class Violation:
    """The tests of a TP fit: of all circuits together, depth by depth, and circuit by circuit.

    Attributes:
        problem: The counts.
        predicted: The fit's probabilities, none negative.
        deviances: Each circuit's 2ΔlogL.
    """

    def __init__(
        self,
        space: ParameterSpace,
        problem: Problem,
        elements: Array,
        information: Information | None = None,
    ) -> None:
        table, shots = problem.table, problem.shots
        raw = table.probabilities(elements)
        self.problem, self.predicted = problem, normalized(raw)
        self.deviances = circuit_deviances(raw, problem.counts)
        self._outcomes = table.possible.sum(axis=1) - 1

        if information is None:
            information = information_at(space, problem, space.parameters(elements))
        unseen = undetermined_directions(information)
        self._dof = problem.independent_outcomes - (space.size - len(space.generators) - unseen)
        self._absorbed = _absorbed(problem, elements, raw, information)
        self._means = circuit_means(self.predicted, shots) - self._absorbed
        self._variances = circuit_variances(self.predicted, shots) - 2 * self._absorbed
        self._moments = float(self._means.sum()), float(self._variances.sum())

    @cached_property
    def overall(self) -> GoodnessOfFit:
        """The test of all circuits together."""
        total, dof = float(self.deviances.sum()), max(self._dof, 0)
        p_value = _tail(total, *self._moments) if dof else 1.0
        return GoodnessOfFit(total, dof, _n_sigma(total, dof), p_value)

    @property
    def excess(self) -> float:
        """The 2ΔlogL beyond what a Markovian device gives on average."""
        return float(self.deviances.sum()) - self._moments[0]

    @property
    def threshold(self) -> float:
        """The 2ΔlogL above which the model is rejected."""
        scale, dof = _scaled_chi_squared(*self._moments)
        return float(scale * chdtri(dof, REJECTION_LEVEL))

    @cached_property
    def circuit_thresholds(self) -> Array:
        """For each circuit, a 2ΔlogL such that all stay below theirs 95% of the time."""
        level = -np.expm1(np.log1p(-FAMILY_LEVEL) / len(self.deviances))
        return chdtri(np.maximum(self._outcomes, 1), level)

    def by_depth(self) -> "pd.DataFrame":
        """Return the test of each depth's own circuits, against the fit of all of them."""
        import pandas as pd

        rows = {}
        for depth in np.unique(self.problem.depths).tolist():
            own = self.problem.depths == depth
            total = float(self.deviances[own].sum())
            dof = float((self._outcomes - self._absorbed)[own].sum())
            p_value = _tail(total, self._means[own].sum(), self._variances[own].sum())
            rows[depth] = (int(own.sum()), total, dof, _n_sigma(total, dof), p_value)
        columns = ["circuits", "two_delta_logl", "dof", "n_sigma", "p_value"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("depth")

    def by_circuit(self) -> "pd.DataFrame":
        """Return the test of each circuit, the worst first."""
        import pandas as pd

        parts = ("prep_fiducial", "germ", "power", "meas_fiducial")
        table = pd.DataFrame(
            {
                "circuit": [str(sequence) for sequence in self.problem.sequences],
                **{part: [getattr(s, part) for s in self.problem.sequences] for part in parts},
                "depth": self.problem.depths,
                "shots": self.problem.shots,
                "two_delta_logl": self.deviances,
                "dof": self._outcomes,
                "p_value": chdtrc(np.maximum(self._outcomes, 1), self.deviances),
                "threshold": self.circuit_thresholds,
                "violated": self.deviances > self.circuit_thresholds,
            }
        )
        return table.sort_values(
            "two_delta_logl", ascending=False, kind="stable", ignore_index=True
        )


def _absorbed(problem: Problem, elements: Array, raw: Array, information: Information) -> Array:
    """Return how much of each circuit's 2ΔlogL the fitted parameters absorb.

    For a large gate set it is estimated from fixed random directions (Hutchinson's method), and
    scaled to the known total. That errs by about a hundredth of the test's own scatter.
    """
    table, weights = problem.table, fisher_weights(raw, problem.shots)
    shares, root = absorption(normalized(raw), problem.shots), information.root
    if len(root) < 4 * _PROBES:
        return leverages(table, elements, weights * shares, information.element_root())
    probes = root @ np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(root))).T
    steps = information.space.tangent(information.parameters).push(probes).T
    steps *= 1e-4 / np.abs(steps).max() / problem.depths[-1]
    squares = np.zeros_like(raw)
    for step in steps:
        squares += (
            table.probabilities(elements + step) - table.probabilities(elements - step)
        ) ** 2
    squares *= weights
    return (squares * shares).sum(axis=1) * information.effective_parameters / squares.sum()


def _n_sigma(two_delta_logl: float, dof: float) -> float:
    return float((two_delta_logl - dof) / np.sqrt(2 * max(dof, 1)))


def _scaled_chi_squared(mean: float, variance: float) -> tuple[float, float]:
    """Return the scale and degrees of freedom of the chi-squared law with these moments."""
    mean = max(mean, 1.0)
    variance = max(variance, mean / 2, 2.0)
    return variance / (2 * mean), 2 * mean**2 / variance


def _tail(value: float, mean: float, variance: float) -> float:
    scale, dof = _scaled_chi_squared(mean, variance)
    return float(chdtrc(dof, max(value, 0) / scale))
