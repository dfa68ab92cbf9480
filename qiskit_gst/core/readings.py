"""The option ``leaked_readout``: how a qubit reads when it has leaked."""

from collections.abc import Mapping, Sequence
from typing import Any

from qiskit_gst.core.checks import fraction, one_of
from qiskit_gst.exceptions import GSTError

UNKNOWN = "unknown"

# A digit or ``UNKNOWN``, or else the chance of each digit.
LeakedReadout = str | dict[str, float]


def checked_readings(given: Any, qubits: int, digits: int) -> tuple[LeakedReadout, ...]:
    """Return the option ``leaked_readout`` for each qubit, where counts have so many digits."""
    several = isinstance(given, Sequence) and not isinstance(given, str)
    if several and len(given) != qubits:
        raise GSTError(
            f"leaked_readout lists {len(given)} readings, and the gates act on {qubits} qubit(s)."
        )
    return tuple(_checked(one, digits) for one in (given if several else [given] * qubits))


def _checked(given: Any, digits: int) -> LeakedReadout:
    if given is None:
        return str(digits - 1)
    if not isinstance(given, Mapping):
        name = str(given) if type(given) is int else given
        return one_of(name, ("0", "1", "2", UNKNOWN), "leaked_readout")
    chances = {
        one_of(str(k), ("0", "1", "2"), "digit in leaked_readout:"): fraction(
            chance, "A chance in leaked_readout"
        )
        for k, chance in given.items()
    }
    if abs(sum(chances.values()) - 1) > 1e-6:
        raise GSTError(f"The chances in leaked_readout must add up to 1, not {chances}.")
    return chances


def reads_as_two(reading: LeakedReadout) -> bool:
    """Whether a reading has a third outcome."""
    return reading == "2" if isinstance(reading, str) else reading.get("2", 0) > 0
