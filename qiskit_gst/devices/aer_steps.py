"""A device's own instructions, in forms that Aer runs and that still get their noise."""

from collections.abc import Iterator
from dataclasses import replace

from qiskit.circuit import Instruction, Measure, Reset
from qiskit.circuit.library import IGate, UnitaryGate

from qiskit_gst.core.instruments import collapse_kind
from qiskit_gst.devices.native import Layer, is_standard, matrix_of
from qiskit_gst.exceptions import GSTError


def for_aer(layer: Layer) -> Layer:
    """Return the layer in Aer's instructions. Aer attaches noise to a label as to a name."""
    steps = tuple((part, wires) for operation, wires in layer.steps for part in _parts(operation))
    return replace(layer, steps=steps)


def _parts(operation: Instruction) -> Iterator[Instruction]:
    label = operation.label or operation.name
    if is_standard(operation) or isinstance(operation, UnitaryGate) or label == "barrier":
        yield operation
    elif kind := collapse_kind(operation):
        # Aer ignores a label on these. Its errors come before a measurement, and after a reset.
        noise = IGate(label=label)
        yield from {
            "measure": (noise, Measure()),
            "reset": (Reset(), noise),
            "measure_reset": (noise, Measure(), Reset()),
        }[kind]
    elif (matrix := matrix_of(operation)) is not None:
        yield UnitaryGate(matrix, label=label, check_input=False)
    else:
        raise GSTError(
            f"Aer cannot simulate {operation.name!r}, which has no matrix. Give it a definition."
        )
