"""A user's function of the gate set, with its error bars."""

from collections.abc import Callable
from typing import Any

import numpy as np
from uncertainties import UFloat, correlated_values
from uncertainties.core import Variable

from qiskit_gst.assessment.error_bars import ErrorBars
from qiskit_gst.core.basis import Array
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.layout import Layout


def uncertain(value: float, std: float) -> UFloat:
    """Return a ufloat. Unlike ``ufloat``, this takes the zero error bar of a fixed gate quietly."""
    return Variable(float(value), float(std))


class ElementFunction:
    """A real function of a ``GateSet``, which depends only on the elements ``rows``.

    Attributes:
        value: Its value at the estimate.
        deviations: As in ``ErrorBars.deviations``.
        std: Its error bars.
    """

    def __init__(
        self,
        function: Callable[[GateSet], Any],
        layout: Layout,
        elements: Array,
        rows: slice,
        error_bars: ErrorBars,
    ) -> None:
        if not callable(function):
            raise GSTError(f"Give a function of a GateSet, not {function!r:.80}.")

        def at(part: Array) -> Array:
            whole = elements.copy()
            whole[rows] = part
            result = np.asarray(function(layout.unpack(whole)))
            if result.dtype.kind not in "iufc" or np.abs(result.imag).max(initial=0) > 1e-12:
                raise GSTError(f"The function must return real numbers, not {result!r:.80}.")
            return result.real.astype(float)

        self.value = at(elements[rows])
        self.deviations = error_bars.deviations(lambda part: at(part).ravel(), rows)
        self.std = np.linalg.norm(self.deviations, axis=0).reshape(self.value.shape)

    def ufloats(self) -> Any:
        """Return a ufloat, or an array of correlated ufloats."""
        values, bars = self.value.ravel(), self.std.ravel()
        result = np.array([uncertain(*pair) for pair in zip(values, bars, strict=True)])
        varying = np.isfinite(bars) & (bars > 0)
        if varying.sum() > 1:
            part = self.deviations[:, varying]
            result[varying] = correlated_values(values[varying], part.T @ part)
        return result.reshape(self.value.shape)[()]
