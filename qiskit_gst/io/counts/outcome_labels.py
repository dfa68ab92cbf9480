"""From a file's outcomes to Qiskit's: their spelling, their bit order and the qubits' order."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from qiskit_gst.core.checks import listing
from qiskit_gst.core.sequences import Word
from qiskit_gst.core.standard_gates import implied_labels, is_instrument_name, named_qubits
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.io.counts.names import final_results, has_digit_order, reversed_outcomes
from qiskit_gst.io.counts.notation import is_pygsti_instrument, is_pygsti_name
from qiskit_gst.io.counts.parts import Rows

_SETTLE_ORDER = (
    "Say which it is with bit_order='pygsti' (leftmost) or bit_order='qiskit' (rightmost), or "
    "with --bit-order."
)


class Corrections(NamedTuple):
    """What the user said about the outcomes, with ``left`` for the bit order if given."""

    swap: bool | Sequence[int] = False
    reverse: bool = False
    left: bool | None = None


def plain_bits(outcomes: Collection[str], names: Collection[str]) -> dict[str, str]:
    """Convert Qiskit's raw ``0x3``, and its ``0 1`` for two registers, to bit strings."""
    measures = any(map(is_instrument_name, names))
    if all(re.fullmatch("0x[0-9a-fA-F]{1,16}", outcome) for outcome in outcomes):
        if measures:
            raise GSTError(
                "Hexadecimal outcomes do not keep mid-circuit results apart. Save what "
                "get_counts() gives, with a register for each measurement."
            )
        width = max((int(outcome, 16).bit_length() for outcome in outcomes), default=1)
        bits = {outcome: f"{int(outcome, 16):0{width}b}" for outcome in outcomes}
    else:
        bits = {k: k if k.strip("012 ") or k.isspace() else k.replace(" ", "") for k in outcomes}
        # If some circuits give more bits than others, the spaces set mid-circuit results apart.
        if measures or len({len(v) for v in bits.values() if v.isdigit()}) > 1:
            bits = {outcome: " ".join(outcome.split()) or outcome for outcome in outcomes}
    if len(set(bits.values())) < len(bits):
        raise GSTError("The file spells one outcome in two ways. Use plain bit strings.")
    return bits


def is_first_left(
    found: Rows, outcomes: Collection[str], names: Collection[str], corrections: Corrections
) -> bool:
    """Return the bit order of a file's format, before ``reverse_qubits``."""
    for stated in (corrections.left, found.first_qubit_left):
        if stated is not None:
            return stated
    theirs = [name for name in names if is_pygsti_name(name)]
    # I_0 may be anyone's name for an idle, but Iz:0 is pyGSTi's.
    theirs += [k for k in names if is_pygsti_instrument(k) and (":" in k or is_instrument_name(k))]
    others = sorted(set(names) - set(theirs))
    gates = [name for name in theirs if name.startswith(("G", "[G")) or ":" in name]
    # To reverse the qubits is to know their order.
    if gates and has_bit_order(outcomes) and not corrections.reverse:
        if others:
            raise GSTError(
                f"The gate names mix pyGSTi's style, as in {gates[0]!r:.40}, with another, as in "
                f"{others[0]!r:.40}, so the bit order is ambiguous: the first qubit could be the "
                f"leftmost bit or the rightmost. {_SETTLE_ORDER}"
            )
        if found.dictionaries:
            raise GSTError(
                f"The counts are dictionaries, as Qiskit gives, but {gates[0]!r:.40} is a name in "
                f"pyGSTi's style, so the first qubit's bit is ambiguous. {_SETTLE_ORDER}"
            )
    return not others and not found.dictionaries


def has_bit_order(outcomes: Collection[str]) -> bool:
    """Say whether the order of the qubits matters to these outcomes."""
    return has_digit_order(outcomes) and max(map(len, final_results(outcomes))) > 1


def unlisted_qubits(names: Collection[str]) -> tuple[Word, Word]:
    """Return the order of qubits that no ``@(...)`` lists: ours, and pyGSTi's."""
    named = named_qubits(names)
    ours = implied_labels(names, len(named))
    # pyGSTi sorts numbers as numbers, and other labels as text.
    return ours, ours if all(map(str.isdecimal, named)) else tuple(sorted(named))


def pygsti_qubits(names: Collection[str], source: str) -> Word | None:
    """Return pyGSTi's order of the qubits in gate names, if a reader could expect another."""
    ours, theirs = unlisted_qubits(names)
    if ours == theirs:
        return None
    warn(
        f"{source}: The circuits do not list their qubits, so their order is in doubt. The bits "
        f"are read as {listing(theirs)} from the left, as pyGSTi sorts them. End a circuit with "
        f"@({','.join(theirs)}) or @({','.join(ours)}) to say which order is meant."
    )
    return theirs


def in_qiskit_order(
    outcomes: Collection[str],
    flip: bool,
    swap: bool | Sequence[int],
    qubits: Word | None,
    labels: Word | None,
) -> dict[str, str]:
    """Convert the outcomes of a circuit that lists the file's ``labels`` as ``qubits``."""
    ordered = reversed_outcomes(outcomes) if flip else {k: k for k in outcomes}
    if not swap and (not qubits or not labels or qubits == labels):
        return ordered
    return {k: _swapped(_permuted(v, qubits, labels), swap) for k, v in ordered.items()}


def _permuted(outcome: str, qubits: Word | None, labels: Word | None) -> str:
    if not qubits or not labels or qubits == labels:
        return outcome
    # A mid-circuit result follows the qubits of its instrument, and not those of the circuit.
    final, space, earlier = outcome.partition(" ")
    if len(final) != len(labels) or not final.isdigit():
        raise GSTError("The circuits list their qubits in different orders. Use one order.")
    digits = dict(zip(qubits, final[::-1], strict=True))
    return "".join(digits[label] for label in labels[::-1]) + space + earlier


def _swapped(outcome: str, swap: bool | Sequence[int]) -> str:
    exchange = str.maketrans("01", "10")
    if isinstance(swap, bool) or not swap:
        return outcome.translate(exchange) if swap else outcome
    final, _, earlier = outcome.partition(" ")
    if max(swap) >= len(final):
        raise GSTError(
            f"swap_outcomes names qubit {max(swap)}, but the data have {len(final)} qubit(s), "
            "counted from 0."
        )
    if len(swap) == len(final):
        return outcome.translate(exchange)
    if earlier:
        raise GSTError(
            "An outcome does not say which qubit a mid-circuit result is of, so swap_outcomes "
            "can take every qubit of these counts or none. Correct the outcomes in the file."
        )
    digits = (d.translate(exchange) if k in swap else d for k, d in enumerate(final[::-1]))
    return "".join(digits)[::-1]
