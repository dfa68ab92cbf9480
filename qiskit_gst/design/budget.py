"""Fitting designs and one number of shots into a budget of processor time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, floor, inf, log2, log10
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from qiskit_gst.core import checks
from qiskit_gst.core.basis import Array
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.sequences import GateSequence, Word
from qiskit_gst.design.allocation import Allocation, Outlook, allocate
from qiskit_gst.design.blueprint import Blueprint, Circuits
from qiskit_gst.design.depths import AUTO_CEILING
from qiskit_gst.design.error_rates import ErrorRates, depolarization
from qiskit_gst.design.forecast import DEFAULT_GATE_ERROR, DEFAULT_SPAM_ERROR
from qiskit_gst.design.pairs import circuits_of_base
from qiskit_gst.design.request import fiducials_and_germs
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.layout import Layout

# With fewer shots than the first, fits lose the phases of deep circuits. Circuits that are not
# needed are added only while each keeps the second.
FEWEST_SHOTS, _ENOUGH_SHOTS = 50, 100
MOST_SHOTS = 1_000_000
# A tight budget lowers the depth, but not below this.
_LOWEST_CEILING = 16
# A pair has thousands of circuits. Deeper ones gain little, and are slow to build and to send.
_LARGE_CEILING = 1024
# The operations that an experiment puts in one job, so that it can be encoded and sent.
JOB_OPERATIONS = 900_000
# The layers of all the qubits together that can be built and sent in a minute or so.
_MOST_LAYERS = 20_000_000
# The quantile of the qubits' errors that stands for a poor one.
_POOR = 0.9


@dataclass(frozen=True)
class Workload:
    """One qubit or pair: its gates, and what is reported of them.

    Attributes:
        target: The ideal gate set.
        fixed_gates: The gates that are taken to be exact.
        gate_errors: Average gate infidelities, where they are known.
        spam_error: The chance that the empty circuit reads wrongly, if it is known.
        durations: The seconds of each gate. One that is left out takes none.
    """

    target: GateSet
    fixed_gates: Word
    gate_errors: Mapping[str, float] | None
    spam_error: float | None
    durations: Mapping[str, float]


@dataclass(frozen=True)
class Clock:
    """What a processor charges beside the gates.

    Attributes:
        shot_overhead: The seconds of each shot's repetition delay, reset and readout.
        job_overhead: The seconds of each job.
        job_layers: The most layers in a job, counted over its circuits and its qubits or pairs.
        job_executions: The most shots in a job, counted over its circuits.
    """

    shot_overhead: float
    job_overhead: float = 2.0
    job_layers: float = inf
    job_executions: float = 1e7

    def shots_within(self, seconds: float, circuits: Any, layers: Any, per_shot: Any) -> Array:
        """Return the most shots that fit, given the time of one shot of all the circuits."""
        jobs = np.maximum(np.ceil(layers / self.job_layers), 1)
        shots = (seconds - jobs * self.job_overhead) / per_shot
        jobs = np.maximum(
            jobs, np.ceil(np.minimum(shots, MOST_SHOTS) * circuits / self.job_executions)
        )
        return np.floor((seconds - jobs * self.job_overhead) / per_shot).clip(0, MOST_SHOTS)

    def seconds(self, circuits: float, layers: float, per_shot: float, shots: int) -> float:
        """Return the time of a run."""
        jobs = max(ceil(layers / self.job_layers), ceil(shots * circuits / self.job_executions), 1)
        return float(jobs * self.job_overhead + shots * per_shot)


def checked_seconds(value: Any, name: str, *, positive: bool = False) -> float:
    """Return ``value`` as a float, if it is a finite time."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else -1.0
    if not 0 <= number < inf or (positive and not number):
        kind = "positive" if positive else "non-negative"
        raise GSTError(f"{name} must be a {kind} number of seconds, not {value!r:.80}.")
    return number


def timing(
    layout: Layout,
    rates: ErrorRates,
    on_backend: bool,
    spam_error: Any,
    gate_durations: Any,
    shot_overhead: Any,
    job_overhead: Any,
) -> tuple[Workload, Clock]:
    """Check the times and the SPAM error that a user gave, and take the others from ``rates``."""
    if gate_durations is not None and not isinstance(gate_durations, Mapping):
        gate_durations = dict.fromkeys(layout.free_gates, gate_durations)
    durations = dict(rates.durations)
    for name, value in (gate_durations or {}).items():
        checks.one_of(name, layout.target.gates, "gate in gate_durations:")
        durations[name] = checked_seconds(value, f"The duration of {name!r}")
    if on_backend and (untimed := [name for name in layout.target.gates if name not in durations]):
        raise GSTError(
            f"The backend reports no duration for {checks.listing(untimed)}. A time budget needs "
            "it: pass gate_durations."
        )
    if shot_overhead is None and not rates.shot_overhead:
        raise GSTError(
            "A time budget needs shot_overhead, the seconds of a shot's repetition delay, reset "
            "and readout, or a backend that reports them."
        )
    if job_overhead is None:
        job_overhead = Clock.job_overhead if on_backend else 0.0
    each_shot = rates.shot_overhead if shot_overhead is None else shot_overhead
    spam = rates.readout if spam_error is None else checks.fraction(spam_error, "spam_error")
    return Workload(layout.target, layout.fixed_gates, rates.gates, spam, durations), Clock(
        checked_seconds(each_shot, "shot_overhead", positive=True),
        checked_seconds(job_overhead, "job_overhead"),
        # A layer is an operation on each qubit and a barrier. Readout and packing take the rest.
        0.95 * JOB_OPERATIONS / (1 + (layout.target.num_qubits or 1)) if on_backend else inf,
    )


class Task(NamedTuple):
    """One design to make, and the qubits or pairs that will play it in step."""

    blueprint: Blueprint
    workloads: Sequence[Workload]


def spend(
    seconds: float,
    tasks: Sequence[Task],
    clock: Clock,
    ceiling: int | None,
    shots: int | None = None,
    exact_time: Callable[[Sequence[Circuits], int], float] | None = None,
) -> tuple[Sequence[Circuits], int]:
    """Return circuits for each task, and the shots in which all fit into ``seconds`` at once.

    Args:
        seconds: The budget.
        tasks: The designs to make.
        clock: What the processor charges.
        ceiling: The greatest depth allowed, if the user gave one.
        shots: The shots, if they are not to be chosen.
        exact_time: The time of some designs and shots, where ``clock`` only estimates it.

    Raises:
        GSTError: If nothing fits. It gives the least budget that would do.
    """
    players, fewest = sum(len(task.workloads) for task in tasks), shots or FEWEST_SHOTS
    spenders = [_Spender(task, seconds, clock, players, shots) for task in tasks]
    for drafts in zip(*(spender.choices(ceiling) for spender in spenders), strict=True):
        load = _load(spenders, drafts)
        time = partial(exact_time, drafts) if exact_time else partial(clock.seconds, *load)
        if (least := time(fewest)) <= seconds:
            guess = max(int(clock.shots_within(seconds, *load)), fewest)
            return drafts, shots or _most_shots(time, seconds, guess, load[2])
    step = 10.0 ** (floor(log10(least)) - 2)
    raise GSTError(
        f"A time budget of {seconds:g} s is too small. The least that would do is "
        f"{(floor(least / step) + 1) * step:.10g} s, for the smallest complete design at "
        f"{fewest:,} shots."
    )


def _most_shots(time: Callable[[int], float], seconds: float, shots: int, slope: float) -> int:
    """Correct a guess. The time rises with the shots at about ``slope``, and in steps of a job."""
    fitting, excessive = FEWEST_SHOTS, MOST_SHOTS + 1
    while True:
        spare = (seconds - time(shots)) / slope
        fitting, excessive = (shots, excessive) if spare >= 0 else (fitting, shots)
        if 0 <= spare < 1 or excessive - fitting <= 1:
            return fitting
        shots = floor(shots + min(spare, MOST_SHOTS))
        if not fitting < shots < excessive:
            shots = MOST_SHOTS if excessive > MOST_SHOTS else (fitting + excessive) // 2


def _load(spenders: Sequence["_Spender"], designs: Sequence[Circuits]) -> tuple[int, int, float]:
    """Return the circuits, the layers and a bound on the time of one shot of them all."""
    circuits = max(len(design.sequences) for design in designs)
    layers, overhead = 0, spenders[0].outlook.shot_overhead
    per_shot = circuits * overhead
    for spender, design in zip(spenders, designs, strict=True):
        layers += len(spender.task.workloads) * sum(map(len, design.sequences))
        per_shot += float(np.sum(spender.outlook.seconds(design.sequences) - overhead))
    return circuits, layers, per_shot


class _Spender:
    """Sizes one task's design, as if all the ``players`` were to play it."""

    def __init__(
        self, task: Task, seconds: float, clock: Clock, players: int, shots: int | None
    ) -> None:
        self.task, self.outlook = task, _outlook(task, clock.shot_overhead)
        self._request = task.blueprint.request
        self._seconds, self._clock, self._players, self._shots = seconds, clock, players, shots
        # Depth pays until the jobs that hold it take about half of the budget.
        jobs = max(seconds / 2 // clock.job_overhead, 1) if clock.job_overhead else inf
        self._most_layers = min(_MOST_LAYERS, jobs * clock.job_layers)

    def choices(self, ceiling: int | None) -> Iterator[Circuits]:
        """Yield the best design by the clock, and then ever smaller ones, to the smallest."""
        if ceiling is None:
            ceiling = _LARGE_CEILING if self._request.amplifiers()[0].large else AUTO_CEILING
        lowest = min(ceiling, max(_LOWEST_CEILING, *map(len, self._germs), 1))
        while ceiling > lowest and self._rough_shots(ceiling) < (self._shots or FEWEST_SHOTS):
            ceiling = max(2 ** ((ceiling - 1).bit_length() - 1), lowest)
        clock, blueprint = self._clock, self.task.blueprint
        # Further circuits will halve the shots. Rounding lets like budgets share a search.
        shots = 2.0 ** floor(log2(self._shots or max(self._rough_shots(ceiling) / 2, FEWEST_SHOTS)))
        layer_time = self._players * clock.job_overhead / clock.job_layers / shots
        search = partial(allocate, self._request, self.outlook)
        allocation = search(ceiling, layer_time, self._shots is not None)
        around = partial(blueprint.around, needed := allocation.blocks(0), ceiling)
        count = self._best_count(allocation, around(needed).sequences)
        for share in (1, 0.9, 0.6, 0):
            yield around(allocation.blocks(int(share * count)))
        needed = search(lowest, layer_time, self._shots is not None).blocks(0)
        yield blueprint.around(needed, lowest, needed)

    @property
    def _germs(self) -> tuple[Word, ...]:
        return fiducials_and_germs(self._request)[2]

    def _rough_shots(self, ceiling: int) -> float:
        """Estimate, without a search, the shots that the circuits needed at a depth could have."""
        preps, meas, germs = fiducials_and_germs(self._request)
        amplifier, bases = self._request.amplifiers()[0], self.outlook.bases(germs, ceiling)
        counts = np.array([circuits_of_base(amplifier, b, len(germs), True) for b in bases])
        circuits = [GateSequence((), base.germ, base.power) for base in bases]
        inversion = (len(self.task.workloads[0].target.gates) + 1) * len(preps) * len(meas)
        layers = self._players * (counts @ np.array([len(circuit) for circuit in circuits]))
        per_shot = counts @ self.outlook.seconds(circuits) + inversion * self.outlook.shot_overhead
        shots = self._clock.shots_within(self._seconds, counts.sum() + inversion, layers, per_shot)
        return float(shots) if layers <= self._most_layers else 0.0

    def _best_count(self, allocation: Allocation, needed: Sequence[GateSequence]) -> int:
        """Return how many further circuits give the least variance, with the shots that remain."""
        sequences, first = [*needed, *allocation.sequences()], len(needed) - 1
        layers = self._players * np.cumsum([len(sequence) for sequence in sequences])[first:]
        per_shot = np.cumsum(self.outlook.seconds(sequences))[first:]
        circuits = len(needed) + np.arange(len(layers))
        shots = self._clock.shots_within(self._seconds, circuits, layers, per_shot)
        allowed = (shots >= (self._shots or _ENOUGH_SHOTS)) & (layers <= _MOST_LAYERS)
        scores = allocation.log_variances - np.log(self._shots or np.maximum(shots, 1))
        return int(np.argmin(np.where(allowed, scores, inf)))


def _outlook(task: Task, shot_overhead: float) -> Outlook:
    """Pool what is reported of the qubits that share a design."""
    layout, loads = task.blueprint.request.layout(), task.workloads

    def shrinkage(error: float | None, default: float) -> float:
        return min(depolarization(default if error is None else error, layout.dimension), 0.9)

    def decay(quantile: float) -> Iterator[tuple[str, float]]:
        for name in layout.target.gates:
            errors = [(load.gate_errors or {}).get(name) for load in loads]
            lost = np.quantile([shrinkage(error, DEFAULT_GATE_ERROR) for error in errors], quantile)
            yield name, -float(np.log1p(-lost)) if name in layout.free_gates else 0.0

    lost = np.median([shrinkage(load.spam_error, DEFAULT_SPAM_ERROR) for load in loads])
    gates = loads[0].target.gates
    durations = tuple((g, max(load.durations.get(g, 0.0) for load in loads)) for g in gates)
    return Outlook(
        tuple(decay(0.5)), tuple(decay(_POOR)), float(1 - lost), durations, shot_overhead
    )
