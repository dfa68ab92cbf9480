"""Models that users define by a function from parameters to a gate set."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import listing, one_of
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.operations import named
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.forward.layout import Layout
from qiskit_gst.models.blocks import Block
from qiskit_gst.models.cones import Cone, make_cone

_STEP = 1e-6


@public
class CustomModel:
    """A model of your own, for ``fit(..., model=...)``.

    Args:
        function: Takes the parameters as keyword arguments and returns a ``GateSet`` with the
            target's names. It must be smooth, and defined a little past any bounds.
        initial: A starting value for each parameter's name.
        bounds: ``(lower, upper)`` by name. None leaves a side open.
        derivatives: Takes the same arguments, and returns for each parameter, in order, a
            ``GateSet`` that holds the derivative of every element. Default: central differences.
        name: What results call the model.
    """

    def __init__(
        self,
        function: Callable[..., GateSet],
        initial: Mapping[str, float],
        *,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        derivatives: Callable[..., Sequence[GateSet]] | None = None,
        name: str = "custom",
    ) -> None:
        if not callable(function) or not (derivatives is None or callable(derivatives)):
            raise GSTError("A CustomModel's function and derivatives must be callable.")
        self.name = str(name)
        self._function, self._derivatives = function, derivatives
        self._names = tuple(named(initial, "initial"))
        limits = {
            one_of(k, self._names, "parameter in bounds:"): v for k, v in (bounds or {}).items()
        }
        try:
            self._initial = np.array(list(initial.values()), dtype=float)
            pairs = np.array([limits.get(k, (None, None)) for k in self._names], dtype=float)
            self._lower, self._upper = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
        except (TypeError, ValueError) as error:
            raise GSTError(
                f"initial takes numbers, and bounds pairs of numbers: {error}"
            ) from error
        inside = (self._lower <= self._initial) & (self._initial <= self._upper)
        if not (inside & (self._lower < self._upper) & np.isfinite(self._initial)).all():
            raise GSTError("Each initial value must be finite and lie within bounds of some width.")

    def __repr__(self) -> str:
        return f"<CustomModel {self.name!r}: {listing(self._names)}>"


class CustomBlock(Block):
    """A ``CustomModel``, bound to a layout. It covers every element."""

    closed, custom = False, True

    def __init__(self, model: CustomModel, layout: Layout) -> None:
        self._model, self._layout = model, layout
        self.names, self.size, self.rows = model._names, len(model._names), np.arange(layout.size)
        self.initial = self._inside(model._initial, _STEP)
        gate_set = model._function(**self._arguments(self.initial))
        first = self._pack(gate_set)
        for name in layout.fixed_gates:
            if not np.allclose(gate_set.gates.get(name, 0), layout.target.gates[name], atol=1e-12):
                raise GSTError(f"The model {model.name!r} changes the fixed gate {name!r}.")
        changes = self.derivative(self.initial).T
        if model._derivatives and not np.allclose(
            changes, self._differences(self.initial).T, rtol=1e-4, atol=1e-5
        ):
            raise GSTError(
                f"The derivatives of the model {model.name!r} do not match its function."
            )
        gates, states, effects = layout.split(np.vstack([first - layout.ideal, changes]))
        sums = [effects[:, rows].sum(axis=1) for rows in layout.effect_rows.values()]
        tops = [gates[:, layout.gate_slots[name], 0].sum(axis=1) for name in layout.free_gates]
        leaks = (*tops, states[:, :, 0], *sums)
        self.trace_preserving = all(np.abs(leak).max(initial=0) < 1e-7 for leak in leaks)

    def _arguments(self, parameters: Array) -> dict[str, float]:
        return dict(zip(self.names, parameters.tolist(), strict=True))

    def _pack(self, gate_set: Any) -> Array:
        try:
            if gate_set.dimension == self._layout.dimension:
                return self._layout.pack(gate_set)
        except (AttributeError, KeyError):
            pass
        raise GSTError(
            f"The model {self._model.name!r} must return a GateSet with the dimension and the "
            f"names of {self._layout.target!r}, but it returned {gate_set!r:.80}."
        )

    def elements(self, parameters: Array) -> Array:
        """Call the user's function."""
        return self._pack(self._model._function(**self._arguments(parameters)))

    def derivative(self, parameters: Array) -> Array:
        """Call the user's derivatives, or take differences."""
        if self._model._derivatives is None:
            return self._differences(parameters)
        columns = [self._pack(d) for d in self._model._derivatives(**self._arguments(parameters))]
        if len(columns) != self.size:
            raise GSTError(f"The model {self._model.name!r} must give {self.size} derivatives.")
        return np.array(columns).T

    def _differences(self, parameters: Array) -> Array:
        # A parameter in SI units, such as a time, has its scale in its starting value.
        scale = np.abs(self._model._initial)
        steps = _STEP * np.where((scale > 0) & (scale < 1e-3), 1e3 * scale, np.maximum(scale, 1))
        ups = np.minimum(steps, np.maximum(self._model._upper - parameters, 0))
        downs = np.minimum(steps, np.maximum(parameters - self._model._lower, 0))
        columns = [
            self.elements(parameters + up * axis) - self.elements(parameters - down * axis)
            for up, down, axis in zip(ups, downs, np.eye(self.size), strict=True)
        ]
        return np.array(columns).T / (ups + downs)

    def parameters(self, elements: Array) -> Array:
        """Find the nearest gate set within the bounds, by least squares."""
        return least_squares(
            lambda parameters: self.elements(parameters) - elements,
            self.initial,
            self.derivative,
            bounds=(self._model._lower, self._model._upper),
            x_scale="jac",
            gtol=1e-14,
            xtol=1e-14,
            ftol=1e-14,
            max_nfev=100,
        ).x

    def interior(self, elements: Array, floor: float) -> Array:
        """Find the nearest gate set, and step off the bounds."""
        return self._inside(self.parameters(elements), floor)

    def sample(self, ideal: Array, rng: np.random.Generator) -> Array:
        """Stay near the initial values, where the function is known to work."""
        scale = np.where(self._model._initial == 0, 0.3, np.abs(self.initial))
        return self._inside(self.initial + scale * rng.uniform(-0.3, 0.3, self.size), 0.1)

    def _inside(self, parameters: Array, floor: float) -> Array:
        lower, upper, initial = self._model._lower, self._model._upper, self._model._initial
        room = floor * np.minimum(upper - lower, np.where(initial == 0, 1, np.abs(initial))) / 2
        return np.clip(parameters, lower + room, upper - room)

    def cones(self, columns: Array) -> list[Cone]:
        """Return a constraint for each bounded parameter."""
        cones = []
        for column, *limits in zip(columns, self._model._lower, self._model._upper, strict=True):
            signs = np.array([1, -1])[np.isfinite(limits)]
            if len(signs):
                offset = np.diag(-signs * np.array(limits)[np.isfinite(limits)])
                cones.append(make_cone(np.array([column]), offset, np.diag(signs)[None]))
        return cones
