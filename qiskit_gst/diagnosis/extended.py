"""A TP gate set, fitted together with ways in which a device is not Markovian.

The mean of a circuit's frequencies is the gate set's prediction, averaged over the knobs that vary
and shifted by heating, leakage and drift. Their covariance is that of the shots plus that of the
settings that scatter. The two are fitted in turn, as in generalised estimating equations.
"""

from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import betaln, gammaln

from qiskit_gst.core.basis import Array
from qiskit_gst.diagnosis.directions import Direction
from qiskit_gst.diagnosis.noise import Misfit
from qiskit_gst.diagnosis.regression import Frequencies, Regression, Slopes, outer, whitener_of
from qiskit_gst.diagnosis.signatures import Effect, Enlarged
from qiskit_gst.diagnosis.spread import Spread

# Keys among the variances for noise of no known cause: in every circuit, and growing with length.
UNKNOWN = (-1, -2)
# How well a knob's scatter, which the residuals give, fixes the dephasing that it causes.
SCATTER_DOUBT = 0.35
_SHAPE_DOUBT = 0.6
_WIDEST = 0.5


@dataclass(frozen=True, eq=False)
class Path:
    """Settings that change with time.

    Attributes:
        directions: The settings.
        values: Shape (settings, times). Their means over the shots are zero.
        shares: Shape (circuits, times): when each circuit's shots were taken.
    """

    directions: tuple[Direction, ...]
    values: Array
    shares: Array

    def gate_sets(self, data: Frequencies, elements: Array) -> Array:
        """Return the elements at each time, as rows."""
        for direction, values in zip(self.directions, self.values, strict=True):
            elements = direction.moved(data.layout, elements, values)
        return elements

    def points(self, data: Frequencies, elements: Array) -> list[tuple[Array, Array]]:
        """Return a few gate sets, each with its share of each circuit's shots."""
        leading = np.linalg.svd(self.values, full_matrices=False)[2][0]
        groups = np.array_split(np.argsort(leading), min(6, len(leading)))
        means = replace(self, values=np.transpose([self.values[:, g].mean(axis=1) for g in groups]))
        shares = (self.shares[:, group].sum(axis=1) for group in groups)
        return list(zip(means.gate_sets(data, elements), shares, strict=True))


@dataclass(frozen=True, eq=False)
class Point:
    """The parameters of the mean.

    Attributes:
        elements: The gate set, at the mean of every knob.
        spreads: For each knob that varies, its whole variance and then its shape.
        sizes: The size of each effect, by its number.
    """

    elements: Array
    spreads: dict[int, Array] = field(default_factory=dict)
    sizes: dict[int, float] = field(default_factory=dict)

    @property
    def others(self) -> Array:
        """The parameters beside the gate set's, in the order of the regression's columns."""
        return np.concatenate([*self.spreads.values(), list(self.sizes.values())])

    def column(self, key: int, *, effect: bool = False) -> int:
        """Return the place in ``others`` of a knob's variance, or of an effect's size."""
        if effect:
            return 2 * len(self.spreads) + list(self.sizes).index(key)
        return 2 * list(self.spreads).index(key)


class ExtendedFit:
    """The fit. Change its terms, and then call ``settle``.

    Attributes:
        point: The parameters of the mean.
        variances: The variance from circuit to circuit of each direction, or of ``UNKNOWN``.
        slow: The knobs whose variance from shot to shot is fitted.
        outliers: The circuits that are left out.
        path: The drift, if any.
        first: The probabilities' derivatives by each direction, along the first axis.
        second: Their second derivatives.
        reach: The most phase that a circuit gains for each unit of each direction.
        residuals: Whitened, and with what the regression could still fit taken out.
    """

    def __init__(
        self,
        data: Frequencies,
        directions: list[Direction],
        effects: list[Effect],
        elements: Array,
        path: Path | None = None,
    ) -> None:
        self.data, self.directions, self.effects, self.path = data, directions, effects, path
        self.point, self._play = Point(elements), Enlarged(data)
        self.variances: dict[int, float] = {}
        self.variance_bars: dict[int, float] = {}
        self.slow: set[int] = set()
        self.outliers = np.zeros(len(data.dof), dtype=bool)
        self._signatures: dict[int, tuple[Array, float]] = {}
        self.spreads: dict[int, Spread] = {}
        self._evaluated = self.point
        self._linearize({})
        self._adopt(self.point)
        self._regress()
        self._judge()

    def settle(self, rounds: int = 12) -> bool:
        """Fit the mean and the covariance in turn. Return whether they came to rest."""
        self._follow_variances()
        for _ in range(rounds):
            self._adopt(self.point)
            if self._is_stale():
                self._linearize(self.spreads)
            self._regress()
            gained = self._move()
            self._judge()
            changed = self._fit_variances()
            if gained < 0.5 + self.regression.size / 100 and changed < 0.7:
                return True
            self._follow_variances()
        self._adopt(self.point)
        self._regress()
        self._judge()
        return False

    def copy(self) -> "ExtendedFit":
        """Return a fit that can be changed without changing this one."""
        other = copy(self)
        other.variances, other.slow = dict(self.variances), set(self.slow)
        other._signatures = dict(self._signatures)
        return other

    def surprise(self) -> float:
        """Return -2 log of the likelihood averaged over the mean's parameters, up to a constant.

        An outlier may be anywhere. Sizes that are free are left at their best values.
        """
        regression, out, dof = self.regression, self.outliers, self.data.dof
        volume = 2 * np.log(regression.root.diagonal()).sum() + np.log(regression.precisions).sum()
        free = [self.point.column(key) for key in self.slow]
        free += [self.point.column(key, effect=True) for key in self.point.sizes]
        volume -= sum(np.log(self.variance_of(k) * regression.precisions[k]) for k in free)
        noise = np.linalg.slogdet(self._covariances[~out])[1].sum()
        noise -= (dof[out] * np.log(2 * np.pi) + 2 * gammaln(dof[out] + 1)).sum()
        choices = -betaln(out.sum() + 1, len(out) - out.sum() + 1)
        return float(np.vdot(self.residuals, self.residuals) + noise - volume + 2 * choices)

    def cautious(self) -> "ExtendedFit":
        """Return the fit with each variance raised by its error bar, as Student's t would."""
        if not self.variances:
            return self
        other, spreads = self.copy(), dict(self.point.spreads)
        for key, value in self.variances.items():
            other.variances[key] += (more := min(self.variance_bars[key], value))
            if key in self._blurred:
                spreads[key] = spreads[key] + [more, 0]
        other._adopt(replace(self.point, spreads=spreads))
        if self._blurred.keys() & self.variances.keys():
            other._linearize(other.spreads)
        other._regress()
        other._judge()
        return other

    def spread_of(self, key: int, variance: float) -> Spread:
        """Return a normal spread of any knob about the present gate set."""
        direction = self.directions[key]
        return Spread(self.data, direction, self.point.elements, variance, 0.0, self.reach[key])

    def slope(self, key: int) -> Array:
        """Return the probabilities' mean derivative by a direction."""
        return self.spreads[key].slope if key in self.spreads else self._means[key]

    def curvature(self, key: int) -> Array:
        """Return the probabilities' derivative by a knob's variance."""
        return self.spreads[key].by_variance if key in self.spreads else self.second[key] / 2

    def signature(self, key: int) -> tuple[Array, float]:
        """Return ``Effect.signature``, at or near the present gate set."""
        if key not in self._signatures:
            size = self.point.sizes.get(key, 0.0)
            self._signatures[key] = self.effects[key].signature(self._play, self._anchor, size)
        return self._signatures[key]

    @property
    def lengths(self) -> Array:
        """Each circuit's length, over the longest."""
        return self.data.problem.table.gate_counts.sum(axis=1) / self.data.longest

    def unit(self, key: int) -> Array:
        """Return the circuits' covariances for each unit of one of the ``variances``."""
        if key in self.spreads:
            return self.spreads[key].scatter(self.variances[key])
        if key >= 0:
            return outer(self._means[key])
        own = self.shot_noise * outer(self.data.kept)
        return own if key == UNKNOWN[0] else own * self.lengths[:, None, None]

    def covariances(self, keys: list[int]) -> Array:
        """Return the circuits' covariances, with only some of the ``variances``."""
        return sum((self.variances[key] * self.unit(key) for key in keys), self.shot_noise)

    def variance_of(self, column: int) -> float:
        """Return the variance of one of ``point.others``."""
        row = self.regression.root[self.regression.slopes.size + column]
        return float(row @ row)

    def _follow_variances(self) -> None:
        """Give a spread to each knob that scatters or is slow, and to no other."""
        spreads = {}
        for key in {*self.variances, *self.slow} - {*UNKNOWN}:
            if self.directions[key].kind == "knob":
                spreads[key] = self.point.spreads.get(key, np.zeros(2)).copy()
                scatter = self.variances.get(key, 0.0)
                high = np.inf if key in self.slow else 4 * scatter
                spreads[key][0] = min(np.clip(spreads[key][0], scatter / 2, high), _WIDEST**2)
        self.point = replace(self.point, spreads=dict(sorted(spreads.items())))

    def _evaluate(self, point: Point) -> tuple[Array, Array, dict[int, Spread]]:
        data, elements = self.data, point.elements
        spreads = {
            key: self.spreads[key]
            if elements is self._evaluated.elements
            and np.array_equal(own, self._evaluated.spreads.get(key, ()))
            else Spread(data, self.directions[key], elements, own[0], own[1], self.reach[key])
            for key, own in point.spreads.items()
        }
        centre = mean = data.predict(elements)
        if self.path is not None:
            by_time = data.predict(self.path.gate_sets(data, elements))
            mean = np.einsum("ct,tca->ca", self.path.shares, by_time)
        mean = sum((spread.shift for spread in spreads.values()), mean)
        mean = sum((size * self.signature(key)[0] for key, size in point.sizes.items()), mean)
        return centre, mean, spreads

    def _adopt(self, point: Point) -> None:
        for key, size in point.sizes.items():
            self._signatures[key] = self.effects[key].signature(self._play, point.elements, size)
        self._centre, self.mean, self.spreads = self._evaluate(point)
        self.point = self._evaluated = point

    def _blurring(self, spreads: dict[int, Spread]) -> dict[int, float]:
        """Return the phase of each spread that takes much of the information on its knob away."""
        found = {}
        for key, spread in spreads.items():
            mean, centre = (self.regression.whiten(s) for s in (spread.slope, self.first[key]))
            if spread.phase > 0.5 and np.vdot(mean, mean) < 0.75 * np.vdot(centre, centre):
                found[key] = spread.phase
        return found

    def _is_stale(self) -> bool:
        blurring = self._blurring(self.spreads)
        changes = (phase / self._blurred.get(key, 1e-9) for key, phase in blurring.items())
        return (
            np.abs(self._centre - self._anchored).max() > 0.08
            or self._anchored_path is not self.path
            or any(key not in self.spreads for key in self._blurred)
            or any(not 0.7 < self.spreads[k].phase / v < 1.4 for k, v in self._blurred.items())
            or any(change > 1.4 for change in changes)
        )

    def _linearize(self, spreads: dict[int, Spread]) -> None:
        """Take the derivatives, which are kept until the gate set has moved far."""
        data, elements = self.data, self.point.elements
        self._anchor, self._anchored = elements, self._play.predict(elements)
        pairs = [self._play.derivatives(direction, elements) for direction in self.directions]
        self.first, self.second = np.reshape(pairs, (-1, 2, *data.observed.shape)).swapaxes(0, 1)
        # Circuits that have decayed count for less, since they hide their phase.
        sizes = np.maximum(2 * np.abs(self.first), np.sqrt(2 * np.abs(self.second)))
        self.reach = 1.3 * sizes.max(axis=(1, 2), initial=0)
        self._blurred, self._anchored_path = self._blurring(spreads), self.path
        self._signatures = {key: self._signatures[key] for key in self.point.sizes}
        points: list[tuple[Array, Array | float]] = []
        for key in self._blurred:
            points += spreads[key].points()
        blurs = len(self._blurred)
        if self.path is not None:
            reach = self.reach[[self.directions.index(d) for d in self.path.directions]]
            if (reach * self.path.values.std(axis=1)).max() > 0.5:
                points, blurs = [*points, *self.path.points(data, elements)], blurs + 1
        self._slopes = Slopes(data, elements, [*points, *[(elements, 1.0 - blurs)] * (blurs != 1)])
        self._means = self.first
        if self._blurred:
            tangents = np.transpose([d.tangent(data.layout, elements) for d in self.directions])
            self._means = np.moveaxis(
                self._slopes.along(self._slopes.tangent.solve(tangents)), 2, 0
            )

    def _regress(self) -> None:
        point, columns, precisions, centres = self.point, [], [], []
        self.shot_noise = self.data.shot_covariance(self.mean)
        self.shot_noise /= self.data.problem.shots[:, None, None]
        for key, spread in self.spreads.items():
            scatter = self.variances.get(key, 0.0)
            doubt = _WIDEST**2 if key in self.slow else SCATTER_DOUBT * scatter + 1e-100
            columns += [spread.by_variance, spread.by_shape]
            precisions += [doubt**-2, _SHAPE_DOUBT**-2]
            centres += [scatter, 0.0]
        columns += [self.signature(key)[0] for key in point.sizes]
        self._centres = np.array([*centres, *[0.0] * len(point.sizes)])
        self._covariances = self.covariances(list(self.variances))
        self.regression = Regression(
            self._slopes,
            whitener_of(self._covariances),
            np.reshape(columns, (len(columns), *self.mean.shape)).transpose(1, 2, 0),
            np.array([*precisions, *[1.0] * len(point.sizes)]),
            self.outliers,
        )

    def _cost(self, point: Point, mean: Array) -> float:
        residuals = self.regression.whiten(self.data.observed - mean)
        priors = self.regression.precisions @ (point.others - self._centres) ** 2
        return float(np.vdot(residuals, residuals) + priors)

    def _coordinates(self) -> Array:
        """Return the Gauss-Newton step, in units of the parameters' error bars."""
        regression = self.regression
        forces = regression.precisions * (self._centres - self.point.others)
        step = regression.pull(regression.whiten(self.data.observed - self.mean))
        return step + forces @ regression.root[regression.slopes.size :]

    def _stepped(self, step: Array) -> Point:
        point, (own, others) = self.point, np.split(step, [self._slopes.size])
        values = point.others + others
        blocks = values[: 2 * len(point.spreads)].reshape(-1, 2)
        spreads = dict(zip(point.spreads, blocks, strict=True))
        for key, block in spreads.items():
            block[:] = np.clip(block, [point.spreads[key][0] / 5, -0.3], [_WIDEST**2, 1.1])
        sizes = dict(zip(point.sizes, values[blocks.size :].tolist(), strict=True))
        return Point(point.elements + self._slopes.tangent.push(own), spreads, sizes)

    @np.errstate(over="ignore", invalid="ignore")  # A trial step may overflow a deep circuit.
    def _move(self) -> float:
        """Take a few steps with the regression at hand, and return what they gained."""
        start = cost = self._cost(self.point, self.mean)
        for _ in range(2):
            coordinates = self._coordinates()
            if coordinates @ coordinates < 0.3:
                break
            for length in (1.0, 0.4, 0.1):
                point = self._stepped(self.regression.root @ (length * coordinates))
                found = self._evaluate(point)
                if (new := self._cost(point, found[1])) < cost:
                    self.point = self._evaluated = point
                    (self._centre, self.mean, self.spreads), cost = found, new
                    break
            if length < 1 or self._is_stale():
                break
        return start - cost

    def _judge(self) -> None:
        regression = self.regression
        self.residuals = regression.whiten(self.data.observed - self.mean)
        self.residuals -= regression.push(self._coordinates())
        self.misfit = Misfit.of(
            self.data, regression, self.residuals, self.mean, self._covariances, self.outliers
        )

    def _fit_variances(self) -> float:
        """Update the variances, and return their largest change in units of its error bar."""
        if not self.variances:
            return 0.0
        keys, before = list(self.variances), np.array(list(self.variances.values()))
        units = np.array([self.unit(key) for key in keys])
        # A circuit whose phase is random says nothing more about how much a knob scatters.
        trusts = [spread.unsaturated for key, spread in self.spreads.items() if key in keys]
        trust = np.min([np.ones(len(self.outliers)), *trusts], axis=0)
        values, bars = self.misfit.variances(self.shot_noise, units, before, trust)
        values = np.where(np.isin(keys, list(self.spreads)), np.minimum(values, 4 * before), values)
        values = np.where(np.array(keys) < 0, values, np.minimum(values, _WIDEST**2))
        self.variances = dict(zip(keys, values.tolist(), strict=True))
        self.variance_bars = dict(zip(keys, bars.tolist(), strict=True))
        return float(np.abs((values - before) / bars).max())
