"""A leakage model with all that it assumes, and the record of its fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qiskit_gst.core.basis import Array, to_vector
from qiskit_gst.core.levels import jump
from qiskit_gst.core.readings import LeakedReadout, checked_readings
from qiskit_gst.estimation.gauge import GaugeFixer
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.gauge_group import combinations_without
from qiskit_gst.forward.layout import Layout
from qiskit_gst.forward.level_layout import LevelLayout
from qiskit_gst.leakage.posterior import Prior
from qiskit_gst.models.blocks import GeneratorBlock
from qiskit_gst.models.catalog import Model, parameter_space
from qiskit_gst.models.cones import margin
from qiskit_gst.models.leaky_blocks import ExtendedBlock
from qiskit_gst.models.leaky_priors import Assumptions, gate_errors
from qiskit_gst.models.leaky_spaces import LeakySpace, coherent_space, incoherent_space

TP, CPTP = Model("TP"), Model("CPTP")
# How far the gauge may move SPAM, and gates for each unit of their error, to keep them positive.
_SPAM_PLAY, _GATE_PLAY = 0.1, 5
_UNSEEN_PLAY = 0.05


@dataclass(frozen=True, eq=False)
class LeakyModel:
    """All that defines the function which a fit of leakage maximises.

    Attributes:
        layout: The three-level matrix space.
        qubits: The model of the qubits' own part, where leakage is incoherent.
        assumed: The priors.
        anchor: A rough fit of the qubits alone, at which the gauge's conditions are linearised.
        repeats: The most times that a circuit plays each of the qubits' free gates.
        phases: In the coherent model, each gate's rough phase on level 2.
        complete: Whether the circuits determine the qubits' gates.
    """

    layout: LevelLayout
    qubits: Model
    assumed: Assumptions
    anchor: Array
    repeats: Array
    phases: Array | None = None
    complete: bool = True

    @cached_property
    def space(self) -> LeakySpace:
        """The parameters."""
        layout, readout = self.layout, self.assumed.readout
        if self.phases is not None:
            return coherent_space(layout, self.phases, readout)
        return incoherent_space(layout, parameter_space(self.qubits, layout.inner), readout)

    @property
    def is_linear(self) -> bool:
        """Whether the parameters are those that the model would have with its qubits' part TP."""
        kinds = {self.qubits.default, *self.qubits.gates.values()}
        return self.phases is None and kinds <= {"TP", "CPTP"}

    @cached_property
    def nongauge_parameters(self) -> int:
        """The rank of the parameters' effect, once every change of gauge is set aside."""
        space, layout = self.space, self.layout
        if layout.levels.qubits > 1:
            # Only the qubits' own gauge keeps a pair near its model.
            return space.size - len(self.gauge[0])
        rng = np.random.default_rng(0)
        point = 0.05 * rng.normal(size=space.size) + space.parameters(layout.ideal) * (
            self.phases is None
        )
        units = np.eye(layout.width**2).reshape(-1, layout.width, layout.width)
        commutators = units[:, None] @ layout.fixed - layout.fixed @ units[:, None]
        generators = combinations_without(units, commutators)
        gauge = layout.gauge_directions(space.elements(point), generators).T
        both = np.column_stack([gauge, space.tangent(point).push(np.eye(space.size))])
        return int(np.linalg.matrix_rank(both, 1e-8) - np.linalg.matrix_rank(gauge, 1e-8))

    @cached_property
    def gauge(self) -> tuple[Array, Array]:
        """Generators K of the qubits' gauge, and rows that give how far along each a change is.

        The rows take changes of the qubits' elements, and give zero for those that stay in the
        default gauge.
        """
        inner = self.layout.inner
        space = parameter_space(TP, inner)
        fixer = GaugeFixer(space, "default", inner.ideal, self.repeats)
        directions = inner.gauge_directions(self.anchor, space.generators)
        units = np.eye(inner.size)
        moves = units - fixer.project(self.anchor, units)
        return space.generators, np.linalg.pinv(directions.T, 1e-8) @ moves

    @cached_property
    def held_gauge(self) -> Prior:
        """A weak pull towards the default gauge, which positivity can overcome."""
        inner, (generators, coordinates) = self.layout.inner, self.gauge
        play = np.full(inner.size, _SPAM_PLAY)
        largest = gate_errors(inner, self.anchor).max()
        play[: inner.states_start] = np.clip(_GATE_PLAY * largest, 1e-3, _SPAM_PLAY)
        directions = inner.gauge_directions(self.anchor, generators) / play
        rows = np.linalg.qr(directions.T, "r") @ coordinates
        return Prior(self.layout.extend(rows), rows @ self.anchor)

    @cached_property
    def beliefs(self) -> tuple[Prior, Prior]:
        """The priors on the leaked level's readout, and on seepage."""
        seepage = self.assumed.seepage_rows(self.layout)
        return Prior(*self.assumed.readout_rows(self.layout)), Prior(
            seepage, np.zeros(len(seepage))
        )

    @cached_property
    def prior(self) -> Prior:
        """All the priors."""
        prior = self.beliefs[0] + self.beliefs[1] + self.held_gauge
        if not self.complete:
            # What no circuit sees stays near the first guess, in place of wandering.
            prior += self.near_anchor(_UNSEEN_PLAY)
        return prior if self.phases is None else prior + self._least_leakage()

    def near_anchor(self, width: float) -> Prior:
        """Return a prior of this width on each entry of the qubits' gates."""
        rows = np.eye(self.layout.inner.states_start, self.layout.inner.size) / width
        return Prior(self.layout.extend(rows), rows @ self.anchor)

    def _least_leakage(self) -> Prior:
        """Hold the mixing of levels 1 and 2, if nothing tells them apart, where least leaks."""
        layout, assumed = self.layout, self.assumed
        assert self.phases is not None
        if layout.digits > 2 or layout.inner.fixed_gates:
            return Prior(np.zeros((0, layout.size)), np.zeros(0))
        twin = jump(int(assumed.readout[0].argmax()), 2)
        turns = np.array(
            [layout.levels.commutator(z * twin + (z * twin).conj().T) for z in (1, 1j)]
        )
        ideal = self.space.elements(np.zeros(self.space.size))
        rows = layout.gauge_directions(ideal, turns)
        gates, states, effects = layout.split(rows)
        # Only what flows out of level 2 is kept: it is linear in the couplings, whatever the phase.
        gates[:] = gates @ np.outer(to_vector(jump(2, 2)), to_vector(jump(2, 2)))
        states[:], effects[:] = 0, 0
        return Prior(rows * 1e3, np.zeros(2))

    def with_qubits(self, qubits: Model) -> Self:
        """Return the model with another for its qubits' part, and the same priors."""
        other = replace(self, qubits=qubits)
        vars(other).update(gauge=self.gauge, prior=self.prior)
        return other

    def with_assumptions(self, assumed: Assumptions) -> Self:
        """Return the model with other widths, and all that does not depend on them."""
        other = replace(self, assumed=assumed)
        vars(other).update(space=self.space, gauge=self.gauge, held_gauge=self.held_gauge)
        return other


def moved_inside(model: LeakyModel, source: LeakyModel, parameters: Array, floor: float) -> Array:
    """Return parameters of ``model`` well inside its constraints, near some of ``source``."""
    parts = []
    blocks = zip(model.space.blocks, source.space.blocks, strict=True)
    for (block, old), own in zip(blocks, source.space.parts(parameters), strict=True):
        if isinstance(block, ExtendedBlock) and isinstance(old, ExtendedBlock):
            inner, extras = np.split(own, [old.inner.size])
            parts += [block.inner.interior(old.inner.elements(inner), floor)]
            parts += [block.inwards(extras, floor)]
        elif isinstance(block, GeneratorBlock):
            # Level 2 may dephase far faster than the qubit, so its rate must not be spread about.
            parts.append(own + (block.interior(block.elements(0 * own), floor) / 3))
        else:
            parts.append(own)
    return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class LeakyFit:
    """What a fit of leakage found.

    Attributes:
        model: The model.
        readings: The option ``leaked_readout``, for each qubit.
        parameters: The estimate.
        converged: Whether every optimisation that it rests on met its tolerance.
        tp_parameters: The fit with the qubits' part TP, on which the model is tested. If there is
            none, the estimate itself is tested.
    """

    model: LeakyModel
    readings: tuple[LeakedReadout, ...]
    parameters: Array
    converged: bool
    tp_parameters: Array | None = None

    @cached_property
    def elements(self) -> Array:
        """The estimate's three-level elements."""
        return self.model.space.elements(self.parameters)

    @cached_property
    def tested(self) -> tuple[LeakyModel, Array]:
        """The model and the parameters on which Markovianity is tested."""
        if self.tp_parameters is None:
            return self.model, self.parameters
        return self.model.with_qubits(TP), self.tp_parameters

    def encode(self) -> dict[str, Any]:
        """Return plain JSON values. The qubits' layout and model are saved with the estimate."""
        model = self.model
        arrays = {
            **vars(model.assumed),
            **{name: getattr(model, name) for name in ("anchor", "repeats", "phases")},
            **{name: getattr(self, name) for name in ("parameters", "tp_parameters")},
        }
        lists = {name: None if a is None else a.tolist() for name, a in arrays.items()}
        flags = {"converged": bool(self.converged), "complete": model.complete}
        return {"readings": list(self.readings), **flags, **lists}

    @classmethod
    def decode(cls, value: dict[str, Any], inner: Layout, qubits: Any) -> Self:
        """Invert ``encode``."""

        def array(name: str) -> Any:
            return None if value[name] is None else np.array(value[name], dtype=float)

        assumed = Assumptions(*map(array, ("readout", "readout_widths", "seepage_widths")))
        count, digits = assumed.readout.shape
        layout = LevelLayout(inner, digits, coherent=value["phases"] is not None)
        anchor, repeats, phases = map(array, ("anchor", "repeats", "phases"))
        model = LeakyModel(layout, qubits, assumed, anchor, repeats, phases, value["complete"])
        readings = checked_readings(value["readings"], count, digits)
        fit = cls(model, readings, array("parameters"), value["converged"], array("tp_parameters"))
        for own, parameters in ((model, fit.parameters), fit.tested):
            if len(parameters) != own.space.size or not margin(own.space.cones, parameters) > 0:
                raise GSTError("The saved Estimate is damaged: its leakage does not fit its model.")
        return fit
