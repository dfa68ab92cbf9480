"""Reversible spellings, for the names that a format's grammar would refuse or misread."""

import json
import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.sequences import GateSequence
from qiskit_gst.core.standard_gates import implied_labels, is_instrument_name
from qiskit_gst.io.counts.notation import is_plain_name, is_pygsti_instrument, is_pygsti_name

_MOST_SOLVED = 10_000_000
_SIMPLE = "[a-z0-9][a-z0-9_]*"
_ALIAS = re.compile(f"(?:G|rho|M|Imid)_(?:({_SIMPLE})|_((?:[0-9a-f]{{2}})+))")
_INSTRUMENT_ALIAS = re.compile(r"(Imid_\w+)(?::\w+)+")
_OUTCOME_ALIAS = re.compile("outcome_((?:[0-9a-f]{2})+)")
_OLD_OUTCOMES = {"plus": "1", "minus": "0"}
# Words that a table's reader or a spreadsheet takes for something else.
_RESERVED = re.compile(
    "totals?|sum|counts?|shots|freq.*|prob.*|true|false|bad|nan|inf.*|plus|minus", re.IGNORECASE
)


def alias(name: str, prefix: str = "G") -> str:
    """Spell any name in pyGSTi's grammar: ``sx_0`` is ``G_sx_0``, and ``X90`` is ``G__583930``.

    The underscore keeps Qiskit's ``x``, a rotation by π, from passing for ``Gx``, one by π/2.
    """
    return f"{prefix}_{name}" if re.fullmatch(_SIMPLE, name) else f"{prefix}__{_to_hex(name)}"


def original(name: str) -> str:
    """Undo ``alias``. Any other name is returned as it is."""
    placed = _INSTRUMENT_ALIAS.fullmatch(name)
    match = _ALIAS.fullmatch(placed[1] if placed else name)
    return (match[1] or _from_hex(match[2]) or name) if match else name


def pygsti_name(name: str, prefix: str = "G") -> str:
    """Return pyGSTi's label of a gate (G), instrument (I), preparation (rho) or measurement (M)."""
    if original(name) != name:
        kept = False
    elif prefix == "I" or is_pygsti_instrument(name):
        kept = prefix == "I" == name[0] and is_pygsti_instrument(name)
    else:
        kept = is_pygsti_name(name) and name.startswith(
            ("G", "[", "{") if prefix == "G" else prefix
        )
    return name if kept else alias(name, "Imid" if prefix == "I" else prefix)


def pygsti_names(
    sequences: Iterable[GateSequence], instruments: Collection[str] = ()
) -> dict[str, str]:
    """Return a label for every name. ``rho…`` and ``M…`` are kept where pyGSTi allows them."""
    prefixes: dict[str, str] = {}
    for sequence in sequences:
        for name in {*sequence.prep_fiducial, *sequence.germ, *sequence.meas_fiducial}:
            prefix = "G"
            if name.startswith("rho") and sequence[0] == name and sequence.count(name) == 1:
                prefix = "rho"
            elif name.startswith("M") and sequence[-1] == name and sequence.count(name) == 1:
                prefix = "M"
            usable = is_pygsti_name(name) and prefixes.get(name, prefix) == prefix
            prefixes[name] = prefix if usable else "G"
    return {k: pygsti_name(k, "I" if k in instruments else prefixes[k]) for k in sorted(prefixes)}


def on_qubits(label: str, qubits: Sequence[str]) -> str:
    """Put an instrument's alias on all the qubits. pyGSTi cannot simulate one that names none."""
    return ":".join([label, *qubits]) if label.startswith("Imid_") else label


def dataset_qubits(outcomes: Collection[str], names: Iterable[str]) -> tuple[str, ...]:
    """Return labels for the qubits of counts that have none."""
    finals = final_results(outcomes)
    return implied_labels(names, max(map(len, finals)) if has_digit_order(finals) else 1)


def instrument_names(dataset: Dataset) -> set[str]:
    """Work out which gates measure, from how many results each circuit gives."""
    results = np.array([outcome.count(" ") for outcome in dataset.outcomes])
    results = results[dataset.counts.argmax(axis=1)]
    if not results.any():
        return set()
    plain = (s for s, count in zip(dataset.sequences, results, strict=True) if not count)
    words = {word for s in plain for word in (s.prep_fiducial, s.germ, s.meas_fiducial)}
    names = sorted(set(dataset.gate_names).difference(*words))
    if len(names) * len(dataset) > _MOST_SOLVED:
        return set(filter(is_instrument_name, names))
    plays = np.array([[s.count(name) for name in names] for s in dataset.sequences], dtype=float)
    # Where the counts leave it open, the name decides.
    expected = np.array([is_instrument_name(name) for name in names], dtype=float)
    gives = expected + np.linalg.lstsq(plays, results - plays @ expected)[0]
    return {name for name, count in zip(names, gives, strict=True) if count > 0.5}


def spaced_name(name: str) -> str:
    """Spell a name for a circuit with spaces, so that it stays text in a spreadsheet."""
    if original(name) != name:
        return alias(name)
    if is_plain_name(name) and not _RESERVED.fullmatch(name):
        return name
    return re.sub("[,;=@#+]", lambda match: f"\\u{ord(match[0]):04x}", json.dumps(name))


def outcome_title(outcome: str) -> str:
    """Spell an outcome for a column's title. Mid-circuit results are as in pyGSTi: ``p0:1``."""
    labels = in_time_order(outcome)
    if len(labels) > 1 and all(labels) and from_time_order(labels) == outcome:
        return ":".join(map(outcome_title, labels))
    plain = re.fullmatch("[A-Za-z0-9]+", outcome) and not _RESERVED.fullmatch(outcome)
    return outcome if plain else f"outcome_{_to_hex(outcome)}"


def titled_outcome(title: str) -> str:
    """Undo ``outcome_title``, and read the ``plus`` and ``minus`` of older files."""
    match = _OUTCOME_ALIAS.fullmatch(title)
    return (match and _from_hex(match[1])) or _OLD_OUTCOMES.get(title.lower(), title)


def from_time_order(labels: Sequence[str]) -> str:
    """Join pyGSTi's results of one shot, such as ``("p0", "1")``, latest first: ``"1 0"``."""
    *earlier, final = labels
    return " ".join([final, *map(plain_result, reversed(earlier))])


def in_time_order(outcome: str) -> tuple[str, ...]:
    """Undo ``from_time_order``."""
    final, *earlier = outcome.split(" ")
    return (*map(pygsti_result, reversed(earlier)), final)


def plain_result(label: str) -> str:
    """Return ``0`` for what pyGSTi's instruments usually call ``p0``."""
    return label[1:] if re.fullmatch("p[0-9]+", label) else label


def pygsti_result(result: str) -> str:
    """Undo ``plain_result``."""
    return f"p{result}" if result.isdigit() else result


def final_results(outcomes: Iterable[str]) -> set[str]:
    """Return the outcomes without their mid-circuit results."""
    return {outcome.partition(" ")[0] for outcome in outcomes}


def has_digit_order(outcomes: Collection[str]) -> bool:
    """Say whether outcomes have one digit for each qubit or qudit, and so an order to convert."""
    finals = final_results(outcomes)
    digits, widths = "".join(finals), set(map(len, finals))
    return digits.isdigit() and (len(widths) == 1 or not digits.strip("01"))


def reversed_outcomes(outcomes: Collection[str]) -> dict[str, str]:
    """Convert each result between Qiskit's order and pyGSTi's. Words stay as they are."""
    if not has_digit_order(outcomes):
        return {outcome: outcome for outcome in outcomes}
    return {
        outcome: " ".join(part[::-1] if part.isdigit() else part for part in outcome.split(" "))
        for outcome in outcomes
    }


def _to_hex(name: str) -> str:
    return name.encode(errors="surrogatepass").hex()


def _from_hex(digits: str) -> str | None:
    try:
        return bytes.fromhex(digits).decode(errors="surrogatepass")
    except UnicodeDecodeError:
        return None
