"""The errors that a design expects of the gates: as given, or as a backend reports them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from qiskit.transpiler import Target

from qiskit_gst.core.checks import checked_qubits, fraction, listing, one_of
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.layout import Layout


@dataclass(frozen=True)
class ErrorRates:
    """What is known of a device before it is measured.

    Attributes:
        gates: The average gate infidelity of each free gate, where it is known.
        readout: The chance that the empty circuit reads wrongly.
        durations: The seconds that each gate takes, where they are known.
        shot_overhead: The seconds of a shot beside its gates.
    """

    gates: dict[str, float]
    readout: float | None
    durations: dict[str, float] = field(default_factory=dict)
    shot_overhead: float | None = None


def error_rates(
    layout: Layout,
    backend: Any,
    physical_qubits: Iterable[int] | None,
    gate_errors: Mapping[str, float] | None,
) -> ErrorRates:
    """Combine ``gate_errors`` with what the backend reports for the other free gates."""
    if not isinstance(gate_errors, Mapping | None):
        raise GSTError(f"gate_errors must map gate names to infidelities, not {gate_errors!r}.")
    given = {
        one_of(name, layout.target.gates, "gate in gate_errors:"): fraction(
            error, f"The error of {name!r}"
        )
        for name, error in (gate_errors or {}).items()
    }
    reported = ErrorRates({}, None)
    if backend is not None:
        reported = _reported(layout, backend, physical_qubits)
    elif physical_qubits is not None:
        raise GSTError("physical_qubits needs a backend.")
    known = reported.gates | given
    return replace(reported, gates={k: known[k] for k in layout.free_gates if k in known})


def depolarization(infidelity: float, dimension: int) -> float:
    """Return the λ of the depolarising channel that has this average gate infidelity."""
    return min(infidelity * dimension / (dimension - 1), 1.0)


def decay_rates(layout: Layout, rates: ErrorRates) -> dict[str, float]:
    """Return the η by which each gate shrinks the signal, as exp(-η). Fixed gates have none."""
    if unknown := [name for name in layout.free_gates if name not in rates.gates]:
        raise GSTError(
            f'max_depth="auto" needs the error of every free gate, and has none for '
            f"{listing(unknown)}. Pass a backend that reports them, or gate_errors, or give "
            "max_depth as a number."
        )
    kept = {k: 1 - depolarization(error, layout.dimension) for k, error in rates.gates.items()}
    return {k: -np.log(max(kept.get(k, 1.0), 1e-12)) for k in layout.target.gates}


def _reported(layout: Layout, backend: Any, physical_qubits: Any) -> ErrorRates:
    """Read a backend as an experiment does, with each gate recognised by its matrix."""
    from qiskit_gst.devices.backends import Device  # Aer is slow to import.
    from qiskit_gst.devices.recognition import recognised

    width = layout.target.num_qubits
    if not isinstance(getattr(backend, "target", None), Target):
        raise GSTError(f"backend must be a Qiskit BackendV2, not {type(backend).__name__}.")
    if width is None:
        raise GSTError("A backend reports errors for qubits only. Pass gate_errors instead.")
    qubits, size = checked_qubits(physical_qubits), backend.target.num_qubits
    if len(qubits) != width or (size and max(qubits) >= size):
        raise GSTError(
            f"physical_qubits must be {width} distinct qubit(s) of the backend's {size}, "
            f"not {list(qubits)}."
        )
    device = Device(backend)
    processor = device.processor(qubits)
    found = {name: recognised(processor, layout.target, name) for name in layout.target.gates}
    layers = {name: processor.timed(steps) for name, steps in found.items() if steps is not None}
    return ErrorRates(
        device.gate_errors(processor, layers, layout.target) or {},
        device.spam_error(processor),
        {name: layer.duration for name, layer in layers.items() if layer.duration is not None},
        device.shot_overhead(processor),
    )
