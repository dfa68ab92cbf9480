"""The circuits' noise: shot noise, scatter of the settings, and circuits that are simply wrong."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc

from qiskit_gst.core.basis import Array
from qiskit_gst.diagnosis.regression import Frequencies, Regression, times, whitener_of
from qiskit_gst.estimation.objectives import circuit_deviances

# Variances that are tried, in units of the shot noise of the most sensitive circuit.
_RATIOS = np.geomspace(0.2, 1e5, 13)


@dataclass(frozen=True, eq=False)
class Misfit:
    """Residuals, made ready for judging their variance.

    Attributes:
        raw: In units of probability, and as large as they would be had nothing been fitted.
        whitened: The same, in units of their noise.
        weights: How much each circuit says about a variance.
        squares: Each circuit's squared residual, on the scale of a chi-squared variable.
    """

    raw: Array
    whitened: Array
    weights: Array
    squares: Array

    @classmethod
    def of(
        cls,
        data: Frequencies,
        regression: Regression,
        residuals: Array,
        predicted: Array,
        covariances: Array,
        left_out: Array,
    ) -> "Misfit":
        """Studentise whitened residuals, and allow for the long tails of rare outcomes."""
        whitened, shots = regression.studentized(residuals), data.problem.shots
        raw = times(covariances @ whitener_of(covariances).swapaxes(1, 2), whitened)
        plain = whitener_of(data.shot_covariance(predicted) / shots[:, None, None])
        pearson = (times(plain, data.observed - predicted) ** 2).sum(axis=1) + 1e-30
        deviances = circuit_deviances(data.completed(predicted).clip(1e-12), data.problem.counts)
        squares = (whitened**2).sum(axis=1)
        from_shots = np.minimum(squares / ((times(plain, raw) ** 2).sum(axis=1) + 1e-30), 1)
        shrink = 1 - from_shots * (1 - np.clip(deviances / pearson, 0, 1))
        # Where scatter outweighs shot noise, a squared phase can dominate, and its tail is long.
        heavy = (1 - from_shots) ** 2 / 4 + 1e-9
        squares = (1 / heavy + data.dof) * np.log1p(heavy * shrink * squares)
        leverages = np.trace(regression.hats, axis1=1, axis2=2) / np.maximum(data.dof, 1)
        weights = (1 - leverages).clip(0) * ~left_out
        scale = np.sqrt(shrink)[:, None]
        return cls(raw * scale, whitened * scale, weights, squares)

    def surprises(self, dof: Array) -> Array:
        """Return the chance that some circuit of a sound run fits as badly as each does."""
        return chdtrc(np.maximum(dof, 1), self.squares) * len(dof)

    def deviance(self, covariances: Array) -> float:
        """Return -2 logL of normal residuals with these covariances, up to a constant."""
        whitener = whitener_of(covariances)
        logs = np.log(np.diagonal(whitener, axis1=1, axis2=2))
        return float(self.weights @ (times(whitener, self.raw) ** 2 - 2 * logs).sum(axis=1))

    def scatter_gains(self, slopes: Array) -> tuple[Array, Array, Array]:
        """Try a variance of each setting, given whitened slopes of shape (circuits, columns, k).

        Returns:
            The gain in 2 logL, the variance that gains it, and the error bar of a variance of zero.
        """
        sizes = (slopes**2).sum(axis=1)
        squares = np.einsum("cak,ca->ck", slopes, self.whitened) ** 2 / (sizes + 1e-300)
        gains, variances = self._gains(sizes, squares, 1.0)
        return gains, variances, np.sqrt(2 / (self.weights @ sizes**2 + 1e-300))

    def inflation_gains(self, profiles: Array, dof: Array) -> tuple[Array, Array]:
        """Try multiplying each circuit's covariance by 1 + λ times each column of ``profiles``."""
        squares = (self.whitened**2).sum(axis=1, keepdims=True)
        return self._gains(profiles, squares, dof[:, None])

    def _gains(self, sizes: Array, squares: Array, dof: Array | float) -> tuple[Array, Array]:
        units = (sizes * (self.weights > 0)[:, None]).max(axis=0) + 1e-300
        sizes, squares, weights, counts = (
            np.asarray(a, np.float32)
            for a in ((sizes / units).clip(0, 1), squares, self.weights, dof)
        )
        gains = []
        for ratio in _RATIOS.tolist():
            added = ratio * sizes
            gains.append(weights @ (squares * (added / (1 + added)) - counts * np.log1p(added)))
        return np.max(gains, axis=0).clip(0).astype(float), _RATIOS[
            np.argmax(gains, axis=0)
        ] / units

    def variances(
        self, base: Array, units: Array, start: Array, trust: Array
    ) -> tuple[Array, Array]:
        """Return the likeliest v ≥ 0 in the covariance ``base + Σ v units``, and their error bars.

        This is Fisher's scoring, with each circuit's weight multiplied by ``trust``.
        """
        values, roots = start, np.sqrt(self.weights * trust)[:, None, None]
        for _ in range(4):
            whitener = whitener_of(base + np.tensordot(values, units, 1))
            back, residuals = whitener.swapaxes(1, 2), times(whitener, self.raw)
            design = (roots * (whitener @ units @ back)).reshape(len(units), -1)
            target = residuals[:, :, None] * residuals[:, None] - whitener @ base @ back
            norms = np.linalg.norm(design, axis=1) + 1e-300
            design /= norms[:, None]
            root = np.linalg.cholesky(design @ design.T + 1e-9 * np.eye(len(units)))
            found = nnls(root.T, np.linalg.solve(root, design @ (roots * target).ravel()))[0]
            before, values = values, found / norms
            if np.abs((values - before) * norms).max() < 0.3:
                break
        return values, np.sqrt(2) * np.linalg.norm(np.linalg.inv(root), axis=0) / norms
