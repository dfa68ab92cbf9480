"""Values that keep their correlations, so that their sums and differences have error bars too."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qiskit_gst.assessment.error_bars import ErrorBars, Function
from qiskit_gst.core.basis import Array

# The circuits do not determine a quantity with this share of its gradient in unseen directions.
_UNSEEN_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Measured:
    """One value or several, each a function of the estimate's elements.

    Attributes:
        data: The last axis holds a value and its deviations. Then, if the circuits leave any
            directions unseen, come its slopes along those, and its whole gradient.
        ends: Where the deviations and those slopes end.
    """

    data: Array
    ends: tuple[int, int]

    @classmethod
    def of(
        cls,
        values: Array,
        function: Function,
        jacobian: Array,
        error_bars: ErrorBars,
        unseen: Array | None = None,
        rows: slice = slice(None),
    ) -> Self:
        """Measure a function of the elements ``rows``. ``unseen`` has orthonormal columns."""
        parts = [values[:, None], error_bars.deviations(function, rows, jacobian).T]
        first = last = 1 + parts[1].shape[1]
        if unseen is not None and unseen.size:
            gradient = np.zeros((len(values), len(unseen)))
            gradient[:, rows] = jacobian
            parts += [gradient @ unseen, gradient]
            last += unseen.shape[1]
        return cls(np.concatenate(parts, axis=1), (first, last))

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """Join values of one estimate."""
        return replace(parts[0], data=np.vstack([part.data for part in parts]))

    @property
    def value(self) -> Array:
        """The values."""
        return self.data[..., 0][()]

    @property
    def std(self) -> Array:
        """The error bars. That of a value which the circuits do not determine is infinite."""
        deviations, unseen, gradient = np.split(self.data, self.ends, axis=-1)
        hidden = (unseen**2).sum(axis=-1) > _UNSEEN_SHARE**2 * (gradient**2).sum(axis=-1)
        # Along an unseen direction the truth may be an element's whole size away.
        variance = (deviations[..., 1:] ** 2).sum(axis=-1) + (unseen**2).sum(axis=-1)
        return np.where(hidden, np.inf, np.sqrt(variance))[()]

    @property
    def score(self) -> Array:
        """How many error bars each value lies above zero. It is zero where that is not known."""
        return np.nan_to_num(self.value / (self.std + 1e-9))

    def combined(self, weights: Array) -> Self:
        """Return ``weights @ values``. A value that is NaN spoils only the sums that use it."""
        lost = np.isnan(self.value)
        data = weights @ np.where(lost[:, None], 0, self.data)
        data[np.abs(weights) @ lost > 1e-9] = np.nan
        return replace(self, data=data)

    def __getitem__(self, index: int | slice) -> Self:
        return replace(self, data=self.data[index])

    def __add__(self, other: Self) -> Self:
        return replace(self, data=self.data + other.data)

    def __sub__(self, other: Self) -> Self:
        return replace(self, data=self.data - other.data)

    def __rmul__(self, factor: float) -> Self:
        return replace(self, data=factor * self.data)
