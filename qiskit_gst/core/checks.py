"""Checks of users' arguments, shared by the public entry points."""

from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from qiskit_gst.exceptions import GSTError

Qubits: TypeAlias = tuple[int, ...]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def whole_number(value: Any, name: str, *, minimum: int = 1) -> int:
    """Return ``value`` as an int, if it is a whole number of at least ``minimum``."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < minimum:
        raise GSTError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def fraction(value: Any, name: str, *, closed: bool = True) -> float:
    """Return ``value`` as a float, if it lies between 0 and 1, ends included if ``closed``."""
    if (
        not isinstance(value, Real)
        or not 0 <= float(value) <= 1
        or (value in (0, 1) and not closed)
    ):
        raise GSTError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def one_of(value: Any, choices: Collection[str], name: str) -> str:
    """Return ``value``, if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise GSTError(f"Unknown {name} {value!r}. Choose from {listing(choices)}.")
    return value


def instance(value: Any, kind: type, name: str) -> None:
    """Refuse a ``value`` that is not a ``kind``."""
    if not isinstance(value, kind):
        raise GSTError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")


def gate_names(names: Iterable[str] | None, gates: Collection[str], name: str) -> tuple[str, ...]:
    """Return a selection of ``gates`` in their own order. One name may stand for a list."""
    if names is None:
        return ()
    if not isinstance(names, Iterable):
        raise GSTError(f"{name} must be a list of gate names, not {names!r}.")
    chosen = [names] if isinstance(names, str) else list(names)
    for gate in chosen:
        one_of(gate, gates, f"gate in {name}:")
    return tuple(gate for gate in gates if gate in chosen)


def checked_qubits(physical_qubits: Any) -> tuple[int, ...]:
    """Return ``physical_qubits`` as a tuple, if it is a list of distinct qubit numbers."""
    if isinstance(physical_qubits, str) or not isinstance(physical_qubits, Iterable):
        raise GSTError(f"physical_qubits must be a list such as [0], not {physical_qubits!r:.80}.")
    qubits = tuple(whole_number(qubit, "A physical qubit", minimum=0) for qubit in physical_qubits)
    if not qubits or len(set(qubits)) < len(qubits):
        raise GSTError(f"physical_qubits must list one or more distinct qubits, not {qubits}.")
    return qubits


def no_more_options(options: Collection[str], function: str) -> None:
    """Refuse the keyword arguments that ``function`` did not recognise."""
    if options:
        raise GSTError(f"Unknown option for {function}: {listing(options)}.")


def random_generator(seed: Seed) -> np.random.Generator:
    """Return NumPy's generator for ``seed``."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise GSTError(f"seed must be a non-negative integer or None, not {seed!r}.") from error


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote ``names`` for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
