"""Conversion to and from pyGSTi's models and data sets, whose first qubit is leftmost."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from importlib import import_module
from math import prod
from operator import itemgetter
from typing import Any

import numpy as np

from qiskit_gst.core.basis import Array, operator_basis
from qiskit_gst.core.checks import instance, listing, no_more_options
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.operations import MAX_DIMENSION
from qiskit_gst.core.sequences import GateSequence, sequence_key
from qiskit_gst.core.standard_gates import implied_labels
from qiskit_gst.core.timed import TimedDataset
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.io.counts.names import (
    dataset_qubits,
    from_time_order,
    in_time_order,
    instrument_names,
    on_qubits,
    original,
    plain_result,
    pygsti_name,
    pygsti_names,
    pygsti_result,
    reversed_outcomes,
)
from qiskit_gst.io.counts.notation import format_circuit
from qiskit_gst.io.counts.parts import Row, Rows
from qiskit_gst.io.counts.rows import MAX_EXPANDED, assemble

_DEFAULTS = {("rho", "rho"): "rho0", ("M", "M"): "Mdefault"}
# pyGSTi stores every layer of every circuit.
_MAX_LAYERS = 10 * MAX_EXPANDED


@public
def to_pygsti(
    value: GateSet | Dataset,
    *,
    qubit_labels: Iterable[str | int] | None = None,
    target: GateSet | None = None,
    **unknown: Any,
) -> Any:
    """Convert a ``GateSet`` to pyGSTi's ``ExplicitOpModel``, or a ``Dataset`` to its ``DataSet``.

    Qubit 0 becomes pyGSTi's first qubit: its leftmost bit and tensor factor. A name that pyGSTi's
    grammar refuses gets a prefix, as in ``G_sx_0``, which ``from_pygsti`` removes again. An
    instrument's results become ``p0`` and ``p1``, and a ``TimedDataset`` keeps its times.

    Args:
        value: The gate set or the counts.
        qubit_labels: pyGSTi's labels for qubit 0, qubit 1 and so on. Default: a dataset's own, or
            those in the gate names in ascending order, or 0, 1, ...
        target: For a dataset whose sequences name preparations or measurements: the gate set that
            says which names those are.
        **unknown: Refused.
    """
    no_more_options(unknown, "to_pygsti")
    if qubit_labels is not None and (
        isinstance(qubit_labels, str) or not isinstance(qubit_labels, Iterable)
    ):
        raise GSTError(f"qubit_labels must be a list such as ['Q3', 'Q7'], not {qubit_labels!r}.")
    labels = None if qubit_labels is None else tuple(map(str, qubit_labels))
    if target is not None:
        instance(target, GateSet, "target")
    if isinstance(value, GateSet):
        return _model(value, labels)
    if isinstance(value, Dataset):
        return _data_set(value, labels or value.qubit_labels, target)
    raise GSTError(f"to_pygsti takes a GateSet or a Dataset, not {type(value).__name__}.")


@public
def from_pygsti(value: Any, *, times: bool = False) -> GateSet | Dataset:
    """Convert pyGSTi's ``ExplicitOpModel`` to a ``GateSet``, or its ``DataSet`` to a ``Dataset``.

    pyGSTi's first qubit becomes qubit 0. Labels become their text, such as ``Gxpi2:0``, as they do
    in ``read_dataset``, and the outcome ``("p0", "1")`` becomes ``"1 0"``.

    Args:
        value: The model or the counts.
        times: True for a ``TimedDataset``. Otherwise time-stamped outcomes are added up.
    """
    instance(times, bool, "times")
    pygsti = _pygsti()
    if isinstance(value, pygsti.models.ExplicitOpModel):
        return _gate_set(value)
    if isinstance(value, pygsti.data.DataSet):
        return _dataset(value, times)
    raise GSTError(
        f"from_pygsti takes an ExplicitOpModel or a DataSet, not {type(value).__name__}. "
        "Of a MultiDataSet, pass one data set: multi['name']."
    )


def _pygsti() -> Any:
    try:
        return import_module("pygsti")
    except ImportError as error:
        raise GSTError("This needs pyGSTi: pip install 'qiskit-gst[pygsti]'.") from error


def _basis_change(elements: Array, levels: Sequence[int]) -> Array:
    """Return the matrix from our vectors to those in pyGSTi's basis, with the qudits reversed."""
    d = prod(levels)
    order = np.arange(d).reshape(levels[::-1]).T.ravel()
    ours = operator_basis(d)[:, order][:, :, order].reshape(d * d, -1)
    return np.linalg.solve(np.reshape(elements, (d * d, -1)).T, ours.T)


def _labels(labels: Sequence[str] | None, names: Iterable[str], width: int) -> Sequence[str]:
    labels = labels or implied_labels(names, width)
    if not len(labels) == len(set(labels)) == width:
        raise GSTError(
            f"There are {width} qubit(s), but the labels are {listing(labels)}. "
            "Give one distinct label for each, with qubit_labels=."
        )
    return labels


def _spam_label(name: str, prefix: str) -> str:
    return _DEFAULTS.get((name, prefix)) or pygsti_name(name, prefix)


def _model(gate_set: GateSet, qubit_labels: Sequence[str] | None) -> Any:
    pygsti, qubits, d = _pygsti(), gate_set.num_qubits, gate_set.dimension
    levels = [2] * qubits if qubits else [d]
    labels = _labels(qubit_labels, gate_set.gates, len(levels))
    space = pygsti.baseobjs.ExplicitStateSpace(
        [tuple(int(label) if label.isdecimal() else label for label in labels)], [tuple(levels)]
    )
    model = pygsti.models.ExplicitOpModel(space, "pp" if qubits else "gm")
    change = _basis_change(model.basis.elements, levels).real
    for name, state in gate_set.preparations.items():
        model.preps[_spam_label(name, "rho")] = change @ state
    for name, effects in gate_set.measurements.items():
        flipped = reversed_outcomes(effects)
        model.povms[_spam_label(name, "M")] = pygsti.modelmembers.povms.UnconstrainedPOVM(
            sorted((flipped[outcome], change @ effect) for outcome, effect in effects.items()),
            evotype=model.evotype,
            state_space=space,
        )
    for name, gate in gate_set.gates.items():
        if name not in gate_set.instruments:
            model.operations[_layer(pygsti_name(name))] = change @ gate @ change.T
    for name, maps in gate_set.instruments.items():
        flipped = _reversed_results(maps)
        model.instruments[_layer(on_qubits(pygsti_name(name, "I"), labels))] = (
            pygsti.modelmembers.instruments.Instrument(
                sorted((pygsti_result(flipped[k]), change @ m @ change.T) for k, m in maps.items()),
                evotype=model.evotype,
                state_space=space,
            )
        )
    return model


def _layer(name: str) -> Any:
    return _pygsti().circuits.Circuit(name)[0]


def _reversed_results(results: Iterable[str]) -> dict[str, str]:
    return {result: result[::-1] if result.isdigit() else result for result in results}


def _gate_set(model: Any) -> GateSet:
    blocks = model.state_space.tensor_product_blocks_udimensions
    if len(blocks) > 1 or prod(blocks[0]) ** 2 != model.dim or model.dim > MAX_DIMENSION**2:
        raise GSTError(
            "Only a model of density matrices on one tensor product of qubits or qudits, of "
            f"dimension up to {MAX_DIMENSION}, can be converted."
        )
    change = _basis_change(model.basis.elements, blocks[0])
    back = np.linalg.inv(change)

    def dense(member: Any) -> Array:
        return np.asarray(member.to_dense("HilbertSchmidt"))

    def effects(povm: Mapping[Any, Any]) -> dict[str, Array]:
        flipped = reversed_outcomes([str(outcome) for outcome, _ in povm.items()])
        vectors = {flipped[str(k)]: dense(e).ravel().conj() @ change for k, e in povm.items()}
        return dict(sorted(vectors.items()))

    def branches(instrument: Mapping[Any, Any]) -> dict[str, Array]:
        maps = {plain_result(str(k)): back @ dense(m) @ change for k, m in instrument.items()}
        return {v: maps[k] for k, v in sorted(_reversed_results(maps).items(), key=itemgetter(1))}

    return GateSet(
        {_name(label): back @ dense(gate) @ change for label, gate in model.operations.items()}
        | {_name(label): branches(instrument) for label, instrument in model.instruments.items()},
        {_name(label): back @ dense(state).ravel() for label, state in model.preps.items()},
        {_name(label): effects(povm) for label, povm in model.povms.items()},
    )


def _name(label: Any) -> str:
    return original(str(label))


def _completed(sequence: GateSequence, target: GateSet | None) -> GateSequence:
    """Name the first preparation or measurement where pyGSTi, given several, has no default."""
    if target is None:
        return sequence
    before, after = sequence.prep_fiducial, sequence.meas_fiducial
    if len(target.preparations) > 1 and not any(name in sequence for name in target.preparations):
        before = (next(iter(target.preparations)), *before)
    if len(target.measurements) > 1 and not any(name in sequence for name in target.measurements):
        after = (*after, next(iter(target.measurements)))
    return GateSequence(before, sequence.germ, sequence.power, after)


def _data_set(dataset: Dataset, qubit_labels: Sequence[str] | None, target: GateSet | None) -> Any:
    pygsti = _pygsti()
    if (total := sum(map(len, dataset))) > _MAX_LAYERS:
        raise GSTError(
            f"pyGSTi writes out every repeat, and the circuits have {total:,} layers in all. "
            f"The limit is {_MAX_LAYERS:,}."
        )
    names = pygsti_names(dataset.sequences, instrument_names(dataset))
    if target is not None:
        names |= {name: pygsti_name(name) for name in target.gates}
        names |= {name: pygsti_name(name, "I") for name in target.instruments}
        names |= {name: _spam_label(name, "rho") for name in target.preparations}
        names |= {name: _spam_label(name, "M") for name in target.measurements}
    qubits = qubit_labels or dataset_qubits(dataset.outcomes, dataset.gate_names)
    if target is not None and not qubit_labels:
        qubits = implied_labels(dataset.gate_names, target.num_qubits or 1)
    names = {name: on_qubits(label, qubits) for name, label in names.items()}
    # pyGSTi simulates a bare Iz only in a circuit that lists no qubits.
    bare = any(label[0] == "I" for label in names.values()) and ":" not in "".join(names.values())
    suffix = "" if bare and not qubit_labels else f"@({','.join(qubits)})"
    labels = {k: in_time_order(v) for k, v in reversed_outcomes(dataset.outcomes).items()}
    converted = pygsti.data.DataSet(outcome_labels=sorted(labels.values()))
    series = _series(dataset) if isinstance(dataset, TimedDataset) else None
    for sequence, counts in dataset.items():
        text = format_circuit(_completed(sequence, target), names.__getitem__, "")
        circuit = pygsti.circuits.Circuit(text + suffix)
        if series is None:
            converted.add_count_dict(circuit, {labels[k]: count for k, count in counts.items()})
        else:
            shots = [
                (labels[k], t, row[k]) for t, row in series[sequence_key(sequence)] for k in counts
            ]
            converted.add_raw_series_data(circuit, *map(list, zip(*shots, strict=True)))
    converted.done_adding_data()
    return converted


def _series(dataset: TimedDataset) -> dict[int, list[tuple[float, dict[str, float]]]] | None:
    """Return each circuit's records in order of time, or None if no time is known."""
    missing = np.isnan(dataset.times)
    if missing.all():
        return None
    if missing.any():
        raise GSTError(
            "Some records have no time, which pyGSTi cannot hold beside those that do. Convert "
            "Dataset(dataset) for the counts alone."
        )
    series = defaultdict(list)
    for sequence, time, counts in sorted(dataset.records, key=itemgetter(1)):
        series[sequence_key(sequence)].append((time, counts))
    return series


def _dataset(data_set: Any, times: bool) -> Dataset:
    def outcome(label: Sequence[str]) -> str:
        return from_time_order([str(part) for part in label])

    def text(circuit: Any) -> str:
        # A model's labels have a layer's gates sorted, but a circuit's text need not.
        return re.sub(r"\[[GI][^][]+\]", lambda match: layer(match[0]), circuit.str)

    def records(row: Any) -> Iterator[tuple[dict[str, float], float | None]]:
        if not times:
            yield {outcome(k): float(v) for k, v in row.counts.items()}, None
            return
        by_time: dict[float, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        repetitions = np.ones(len(row.time)) if row.reps is None else row.reps
        for label, time, count in zip(row.outcomes, row.time, repetitions, strict=True):
            by_time[float(time)][outcome(label)] += float(count)
        yield from ((counts, time) for time, counts in by_time.items())

    layer = cache(lambda name: str(_layer(name)))
    rows = []
    for number, (circuit, row) in enumerate(data_set.items(), 1):
        place, spelled = f"circuit {number}", text(circuit)
        rows += [Row(place, spelled, counts, time) for counts, time in records(row)]
    outcomes = [outcome(label) for label in data_set.outcome_labels]
    return assemble(Rows(rows, True, outcomes), "The DataSet", times=times)
