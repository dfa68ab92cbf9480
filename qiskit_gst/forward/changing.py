"""Counts from a device that changes with time."""

from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import instance, whole_number
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.sequences import GateSequence
from qiskit_gst.core.timed import TimedDataset, timed_from_arrays
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.layout import Layout

# The device is asked for its gate set at about this many times, and at least once in each pass.
_STEPS = 500
_MOST_RECORDS = 20_000_000


def simulate_in_time(
    device: GateSet | Callable[[float], GateSet],
    sequences: Sequence[GateSequence],
    shots: int,
    rng: np.random.Generator,
    predict: Callable[[CircuitTable, Array, Sequence[GateSequence]], Array],
    *,
    passes: int | None,
    duration: float | None,
    shuffle: bool,
) -> TimedDataset:
    """Play distinct circuits one after another, once in each pass, at an even pace.

    ``predict`` returns the probabilities of a table's circuits, or refuses a gate set that is not
    physical. The other arguments are those of ``simulate``.
    """
    passes = whole_number(1 if passes is None else passes, "passes")
    duration = 1.0 if duration is None else duration
    if isinstance(duration, bool) or not (isinstance(duration, Real) and 0 < duration < np.inf):
        raise GSTError(f"duration must be a positive number of seconds, not {duration!r}.")
    if passes > shots:
        raise GSTError(f"There are more passes ({passes}) than shots of each circuit ({shots}).")
    if passes * len(sequences) > _MOST_RECORDS:
        raise GSTError(f"Passes times circuits may be at most {_MOST_RECORDS:,}.")

    def at(time: float) -> GateSet:
        found = device(time) if callable(device) else device
        instance(found, GateSet, f"What the device returns at time {time:g}")
        return found

    per_pass = min(-(-_STEPS // passes), len(sequences))
    times = duration * (np.arange(passes * per_pass) + 0.5) / (passes * per_pass)
    layout = Layout(at(float(times[0])))
    table = CircuitTable.compile(layout, sequences)
    labels, numbers = table.outcome_labels
    groups, counts = [], []
    for number, own in enumerate(times.reshape(passes, per_pass).tolist()):
        order = rng.permutation(len(table)) if shuffle else np.arange(len(table))
        for time, group in zip(own, np.array_split(order, per_pass), strict=True):
            predicted = predict(table, _elements(layout, at(time), time), sequences)[group]
            drawn = rng.multinomial(shots // passes + (number < shots % passes), predicted)
            named = np.zeros((len(group), len(labels) + 1))
            np.put_along_axis(named, numbers[group] % (len(labels) + 1), drawn, axis=1)
            groups.append(group)
            counts.append(named[:, :-1])
    moments = np.repeat(times, [len(group) for group in groups])
    return timed_from_arrays(sequences, np.concatenate(groups), moments, np.vstack(counts), labels)


def _elements(layout: Layout, gate_set: GateSet, time: float) -> Array:
    try:
        if gate_set.dimension == layout.dimension:
            return layout.pack(gate_set)
    except KeyError:
        pass
    raise GSTError(f"At time {time:g} the device has other operations than it began with.")
