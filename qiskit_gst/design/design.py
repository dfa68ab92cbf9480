"""The experiment design: which circuits to run."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from qiskit_gst.core import checks
from qiskit_gst.core.gate_set import GateSet, branches
from qiskit_gst.core.sequences import GateSequence, Word
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.design.blueprint import Blueprint, Circuits, distinct_sequences
from qiskit_gst.design.budget import Clock, Task, Workload, checked_seconds, spend, timing
from qiskit_gst.design.completeness import DesignCheck, check_design
from qiskit_gst.design.depths import (
    AUTO_CEILING,
    DEFAULT_DEPTHS,
    Plaquette,
    checked_depth,
    depth_ladder,
)
from qiskit_gst.design.encoding import decode_circuits, decode_gate_set, encode_circuits
from qiskit_gst.design.error_rates import decay_rates, error_rates
from qiskit_gst.design.forecast import (
    Forecast,
    assumed_errors,
    assumed_gate_set,
    forecast_design,
)
from qiskit_gst.design.leakage_circuits import leakage_forecast
from qiskit_gst.design.pairs import REDUCTIONS
from qiskit_gst.design.request import (
    Search,
    Words,
    germ_limits,
    unitary_target,
)
from qiskit_gst.exceptions import GSTError, public, warn
from qiskit_gst.forward.layout import Layout

_DEFAULT_FRACTION = 0.25
_LISTED = 12


class _Unset(int):
    """A default that can be told from the same number given."""


_USUAL_SHOTS = _Unset(1000)


@public
@dataclass(frozen=True, repr=False)
class Design(Serializable):
    """The circuits of a GST experiment. Make one with :meth:`create`. Printing gives a summary.

    Attributes:
        target: The ideal gate set.
        fixed_gates: The gates that are taken to be exact.
        prep_fiducials: The gates played before a germ. One may begin with a preparation's name.
        meas_fiducials: The gates played after it. One may end with a measurement's name.
        germs: The short circuits that are repeated.
        depths: At depth L, a germ of n gates is repeated L // n times.
        shots: The shots for each circuit, if a time budget chose them.
    """

    target: GateSet
    fixed_gates: Word
    prep_fiducials: Words
    meas_fiducials: Words
    germs: Words
    depths: tuple[int, ...]
    _blocks: tuple[Plaquette, ...]
    _leakage_start: int | None = field(default=None, kw_only=True)
    # The gates that were designed for. They differ from the target if they came from an estimate.
    _unitaries: GateSet
    shots: int | None = None

    @classmethod
    def create(
        cls,
        target: Any,
        *,
        max_depth: int | str | None = None,
        fixed_gates: Iterable[str] | None = None,
        seed: checks.Seed = None,
        depth_base: float = 2,
        depths: Iterable[int] | None = None,
        germ_depths: Mapping[Word, int] | None = None,
        germs: str | Iterable[Sequence[str]] | None = None,
        prep_fiducials: Iterable[Sequence[str]] | None = None,
        meas_fiducials: Iterable[Sequence[str]] | None = None,
        pair_reduction: str | None = "per_germ",
        pair_fraction: float | None = None,
        backend: Any = None,
        physical_qubits: Iterable[int] | None = None,
        gate_errors: Mapping[str, float] | None = None,
        leakage: bool | int = False,
        time_budget: float | None = None,
        gate_durations: Mapping[str, float] | float | None = None,
        shot_overhead: float | None = None,
        job_overhead: float | None = None,
        spam_error: float | None = None,
        **unknown: Any,
    ) -> "Design":
        """Design an experiment that measures every error of a gate set.

        Args:
            target: A ``GateSet``, or an earlier ``Estimate``. Noisy gates stand for their nearest
                unitaries. It may hold mid-circuit measurements and resets.
            max_depth: The most gates between the fiducials. ``"auto"`` stops each germ where
                decoherence ends its gain, and needs ``backend`` or ``gate_errors``.
            fixed_gates: Gates taken to be exact, such as a virtual Z. Default: none, or those of
                the estimate.
            seed: Varies the search. Without one, too, the design is always the same.
            depth_base: The ratio of one depth to the one before.
            depths: A list of depths to use instead. ``max_depth`` is then optional.
            germ_depths: A lower maximum depth for some of the germs.
            germs: ``"lean"`` is complete at the target, and ``"robust"`` also under small unitary
                errors. The default is robust for one qubit and lean otherwise. Or your own list.
            prep_fiducials: Your own list of preparation fiducials.
            meas_fiducials: Your own list of measurement fiducials.
            pair_reduction: ``"per_germ"`` chooses fiducial pairs for each germ and depth,
                ``"global"`` chooses one set for all, ``"random"`` draws them, and None keeps all.
            pair_fraction: The share of pairs that ``"random"`` draws. Default: a quarter.
            backend: A ``BackendV2`` whose reported errors decide ``max_depth="auto"``, and with
                its durations ``time_budget``.
            physical_qubits: The backend's qubits that the gates act on.
            gate_errors: Average gate infidelities by gate name, which override the backend's.
            leakage: Add the deep circuits that measure leakage. A number is their greatest depth.
                ``max_depth`` is then 256 on a qubit and 32 on a pair, unless it is given.
            time_budget: Seconds of processor time. It chooses the depths, the circuits and
                ``shots``, and ``max_depth`` is then only a ceiling. The rest serve it alone.
            gate_durations: Seconds by gate name, or for every free gate. Default: the backend's.
            shot_overhead: The seconds of a shot beside its gates: repetition delay, reset and
                readout. Default: the backend's.
            job_overhead: The seconds charged for each job. Default: 2 with a backend, or else 0.
            spam_error: The chance that the empty circuit gives a wrong outcome.
            unknown: Refused.

        Raises:
            GSTError: If the gates cannot be informationally complete or are too large, or if the
                time budget is too small.
        """
        checks.no_more_options(unknown, "Design.create")
        ideal, layout = unitary_target(target, fixed_gates)
        request = Search.checked(layout, prep_fiducials, meas_fiducials, germs, seed)
        blueprint, shots = Blueprint(ideal, layout, request, leakage), None
        fraction = _checked_fraction(pair_reduction, pair_fraction)
        limits = germ_limits(germ_depths, layout)
        rates = error_rates(layout, backend, physical_qubits, gate_errors)
        auto = isinstance(max_depth, str) and bool(checks.one_of(max_depth, ["auto"], "max_depth"))
        deepest = None if auto or max_depth is None else checked_depth(max_depth, "max_depth")
        times = gate_durations, shot_overhead, job_overhead
        if time_budget is not None:
            if depths is not None or limits or depth_base != 2 or pair_reduction != "per_germ":
                raise GSTError(
                    "time_budget chooses the depths and the pairs: give no depths, depth_base, "
                    "germ_depths or pair_reduction with it."
                )
            seconds = checked_seconds(time_budget, "time_budget", positive=True)
            workload, clock = timing(layout, rates, backend is not None, spam_error, *times)
            tasks = [Task(blueprint, [workload])]
            (circuits,), shots = spend(seconds, tasks, clock, deepest)
        elif any(value is not None for value in (*times, spam_error)):
            raise GSTError(
                "gate_durations, shot_overhead, job_overhead and spam_error apply only with "
                "time_budget."
            )
        else:
            decay = decay_rates(request.layout(), rates) if auto else None
            if deepest is None and depths is None and (auto or leakage):
                deepest = AUTO_CEILING if auto else DEFAULT_DEPTHS[ideal.num_qubits or 1]
            ladder = depth_ladder(deepest, depth_base, depths)
            circuits = blueprint.at_depths(ladder, limits, decay, pair_reduction, fraction)
        blueprint.warn_of_gaps()
        return cls._of(ideal, layout, circuits, shots)

    @property
    def leakage(self) -> bool:
        """Whether the design has the circuits that measure leakage."""
        return self._leakage_start is not None

    @cached_property
    def sequences(self) -> tuple[GateSequence, ...]:
        """Each distinct circuit: first those of linear inversion, then the rest by depth."""
        return distinct_sequences(self.prep_fiducials, self.meas_fiducials, self._blocks)

    @one_blas_thread()
    def check(self) -> DesignCheck:
        """Report the spans and the amplified directions, and name what is missing."""
        layout = Layout(self._unitaries, self.fixed_gates)
        fiducials = self.prep_fiducials, self.meas_fiducials
        return check_design(layout, *fiducials, self.germs, self._blocks[: self._leakage_start])

    @one_blas_thread()
    def forecast(
        self,
        shots: int = _USUAL_SHOTS,
        *,
        backend: Any = None,
        physical_qubits: Iterable[int] | None = None,
        gate_errors: Mapping[str, float] | None = None,
        spam_error: float | None = None,
        gate_set: GateSet | None = None,
        leakage: bool | float | Mapping[str, float] | None = None,
        seepage: float | Mapping[str, float] | None = None,
        outcomes: int = 2,
        **unknown: Any,
    ) -> Forecast:
        """Predict the experiment's size and each gate's error bars, before anything is run.

        The Fisher information diverges at the ideal target, so some noise must be assumed. Unless
        it is given, each free gate depolarises with infidelity 0.001 and the SPAM error is 0.01,
        as is the error of a mid-circuit measurement or a reset.

        Args:
            shots: Shots for each circuit. Default: those that a time budget chose, or else 1000.
            backend: A ``BackendV2`` whose reported gate and readout errors are assumed.
            physical_qubits: The backend's qubits that the gates act on.
            gate_errors: Average gate infidelities by gate name, which override the backend's.
            spam_error: The chance that the empty circuit gives a wrong outcome.
            gate_set: A noisy gate set to assume instead, such as an earlier estimate's.
            leakage: Forecast a fit with leakage, at this rate L1 or these by gate. True is 0.0002.
                Default: True if the design is for leakage.
            seepage: Its rate L2, or one for each gate. Default: 0.0005.
            outcomes: 3 if the readout tells the leaked level apart.
            unknown: Refused.
        """
        checks.no_more_options(unknown, "Design.forecast")
        shots = self.shots if shots is _USUAL_SHOTS and self.shots else shots
        shots, layout = checks.whole_number(shots, "shots"), Layout(self.target, self.fixed_gates)
        if gate_set is None:
            rates = error_rates(layout, backend, physical_qubits, gate_errors)
            spam = None if spam_error is None else checks.fraction(spam_error, "spam_error")
            unknown_errors = [name for name in layout.free_gates if name not in rates.gates]
            if backend is not None and unknown_errors:
                assumed = {assumed_errors(layout, rates)[name] for name in unknown_errors}
                warn(
                    f"The backend reports no error for {checks.listing(unknown_errors)}, so the "
                    f"forecast assumes {' and '.join(map(str, sorted(assumed)))}. Give gate_errors "
                    "to change that."
                )
            gate_set = assumed_gate_set(Layout(self._unitaries, self.fixed_gates), rates, spam)
        elif any(v is not None for v in (backend, physical_qubits, gate_errors, spam_error)):
            raise GSTError("gate_set already holds the noise: give no backend or errors with it.")
        else:
            checks.instance(gate_set, GateSet, "gate_set")
            if _shape(gate_set) != _shape(self.target):
                raise GSTError(
                    "gate_set must have the dimension, gates, preparations, measurements and "
                    f"outcomes of the design's target, {self.target!r}."
                )
        leakage = self.leakage if leakage is None else leakage
        if leakage is False and (seepage is not None or outcomes != 2):
            raise GSTError("seepage and outcomes apply only with leakage.")
        forecast = forecast_design(layout, self.sequences, gate_set, shots)
        if leakage is False:
            return forecast
        return leakage_forecast(forecast, layout, self.sequences, shots, leakage, seepage, outcomes)

    def __hash__(self) -> int:
        return hash((self.prep_fiducials, self.meas_fiducials, self._blocks))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "sequences"}

    def __repr__(self) -> str:
        return (
            f"<Design: {len(self.sequences):,} circuits up to depth {self.depths[-1]}, "
            f"gates {checks.listing(self.target.gates)}>"
        )

    def __str__(self) -> str:
        def words(title: str, items: Words) -> str:
            shown = [" ".join(word) or "{}" for word in items[:_LISTED]]
            return f"{title} ({len(items)}): " + ", ".join(shown + ["..."] * (len(items) > _LISTED))

        gates = [name + " (fixed)" * (name in self.fixed_gates) for name in self.target.gates]
        # A circuit belongs to the first depth that holds it.
        counts = Counter(
            next(depth for depth in self.depths if depth >= s.depth) for s in self.sequences
        )
        shots = f", at {self.shots:,} shots each" if self.shots else ""
        return "\n".join(
            [
                f"GST design of {len(self.sequences):,} circuits for {', '.join(gates)}{shots}",
                words("Preparation fiducials", self.prep_fiducials),
                words("Measurement fiducials", self.meas_fiducials),
                words("Germs", self.germs),
                "Circuits by depth: " + ", ".join(f"{d}: {counts[d]}" for d in self.depths),
            ]
        )

    def _encode(self) -> dict[str, Any]:
        same = self._unitaries == self.target
        words = self.prep_fiducials, self.meas_fiducials, self.germs
        return {
            "target": self.target._encode(),
            "unitaries": None if same else self._unitaries._encode(),
            "fixed_gates": list(self.fixed_gates),
            "shots": self.shots,
        } | encode_circuits(Circuits(*words, self.depths, self._blocks, self._leakage_start))

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        target = decode_gate_set(value, "target")
        unitaries = decode_gate_set(value, "unitaries") if value["unitaries"] else target
        layout = Layout(unitaries, value["fixed_gates"])
        shots = None if value.get("shots") is None else checks.whole_number(value["shots"], "shots")
        if _shape(unitaries) != _shape(target):
            raise GSTError("The saved Design is damaged: its two gate sets differ in shape.")
        return cls._of(target, layout, decode_circuits(value, layout), shots)

    @classmethod
    def _of(cls, target: GateSet, layout: Layout, circuits: Circuits, shots: int | None) -> Self:
        preps, meas, germs, depths, blocks, start = circuits
        parts = layout.fixed_gates, preps, meas, germs, depths, blocks, layout.target
        return cls(target, *parts, shots, _leakage_start=start)


def designs_within(
    seconds: float,
    workloads: Sequence[Workload],
    clock: Clock,
    *,
    max_depth: int | None = None,
    seed: checks.Seed = None,
    leakage: bool | int = False,
    shots: int | None = None,
    exact_time: Callable[[tuple[Design, ...], int], float] | None = None,
) -> tuple[Design, ...]:
    """Return a design for each of some qubits or pairs that play in the same shots.

    Those with the same gates share one design, and all have the same ``shots``.

    Args:
        seconds: The budget of processor time.
        workloads: The qubits or pairs.
        clock: What the processor charges.
        max_depth: A ceiling on the depth.
        seed: Varies the search.
        leakage: As in :meth:`Design.create`.
        shots: The shots, if they are not to be chosen.
        exact_time: The time of some designs and shots, where ``clock`` only estimates it.

    Raises:
        GSTError: If nothing fits. It gives the least budget that would do.
    """
    seconds = checked_seconds(seconds, "time_budget", positive=True)
    deepest = None if max_depth is None else checked_depth(max_depth, "max_depth")
    keys = [json.dumps([load.target._encode(), load.fixed_gates]) for load in workloads]
    tasks, distinct = [], list(dict.fromkeys(keys))
    for key in distinct:
        loads = [load for load, own in zip(workloads, keys, strict=True) if own == key]
        ideal, layout = unitary_target(loads[0].target, loads[0].fixed_gates)
        request = Search.checked(layout, None, None, None, seed)
        tasks.append(Task(Blueprint(ideal, layout, request, leakage), loads))

    def designs(circuits: Sequence[Circuits], shots: int) -> tuple[Design, ...]:
        built = [
            Design._of(blueprint.ideal, blueprint.layout, own, shots)
            for (blueprint, _), own in zip(tasks, circuits, strict=True)
        ]
        return tuple(built[distinct.index(key)] for key in keys)

    time = (lambda circuits, n: exact_time(designs(circuits, n), n)) if exact_time else None
    return designs(*spend(seconds, tasks, clock, deepest, shots, time))


def _shape(gate_set: GateSet) -> tuple[Any, ...]:
    outcomes = {name: set(effects) for name, effects in gate_set.measurements.items()}
    gates = {name: set(branches(gate_set, name)) for name in gate_set.gates}
    return gate_set.dimension, gates, set(gate_set.preparations), outcomes


def _checked_fraction(reduction: Any, fraction: Any) -> float:
    if reduction is not None:
        checks.one_of(reduction, REDUCTIONS, "pair_reduction")
    if fraction is None:
        return _DEFAULT_FRACTION
    if reduction != "random":
        raise GSTError('pair_fraction applies only to pair_reduction="random".')
    return checks.fraction(fraction, "pair_fraction", closed=False)
