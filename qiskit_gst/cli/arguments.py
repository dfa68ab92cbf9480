"""The command's arguments. This file imports only the standard library, so help is instant."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from math import inf
from typing import Any, NoReturn

from qiskit_gst._version import __version__

_MODELS = "CPTP, TP, full, CP, Lindblad, H+S, unitary, depolarizing or shared-depolarizing"
_INDICES = re.compile(r"[0-9]{1,9}(,[0-9]{1,9})*")
# Aer holds every gate of every circuit in memory.
_SIMULATED_DEPTH = 4096
# A comma inside brackets belongs to a name such as u(0.1,0.2,0.3).
_COMMA = re.compile(r",(?![^()]*\))")
_COUNTS = "counts: pyGSTi's text or folder, CSV, TSV, JSON or a workbook, packed or not"
_SWAP = "--swap-outcomes"
_LEAKAGE, _LEAKAGE_MODELS = "--leakage", ("incoherent", "coherent")


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
        self.exit(2, f"qiskit-gst: error: {line}. See '{self.prog} --help'.\n")


def parse(argv: Sequence[str]) -> Namespace:
    """Return the arguments, or exit with help or with one message."""
    words = list(argv)
    # These values are optional, and argparse would take a file's name for them.
    for place, (word, following) in enumerate(zip(words, [*words[1:], ""], strict=False)):
        if word == _SWAP and not _INDICES.fullmatch(following):
            words[place] = f"{_SWAP}=all"
        if word == _LEAKAGE and following not in _LEAKAGE_MODELS:
            words[place] = f"{_LEAKAGE}=either"
    return _parser().parse_args(words)


def gate_list(values: Iterable[str], known: Collection[str] = ()) -> list[str]:
    """Split lists of gates at commas, but for a gate that has a comma in its name."""
    parts = (
        part for value in values for part in ([value] if value in known else _COMMA.split(value))
    )
    return [part if part in known else part.strip() for part in parts]


def gate_values(
    pairs: Iterable[tuple[str, float]], gates: Iterable[str], fixed: Collection[str]
) -> dict[str, float] | None:
    """Return what an option gave each gate, by name or else for all that are free."""
    given = dict(pairs)
    common = given.pop("", None)
    rest = {} if common is None else {name: common for name in gates if name not in fixed}
    return rest | given or None


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """Return the options of ``read_dataset`` that every command which reads counts has."""
    names = ("columns", "swap_outcomes", "reverse_qubits", "bit_order", "decimal")
    return {name: getattr(arguments, name) for name in names}


def _parser() -> ArgumentParser:
    parser = _Parser(
        prog="qiskit-gst",
        description="Gate set tomography: what is wrong with each gate, and how sure that is.",
        epilog="Each command has its own --help. Try 'qiskit-gst run' first.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"qiskit-gst {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add in (
        ("run", "Run GST on a simulator, and compare the estimate with the truth.", _run),
        ("fit", "Analyse a count file.", _fit),
        ("compare", "Say whether anything changed between runs, and which knob.", _compare),
        ("design", "Write an empty count template, and the circuits as OpenQASM 3.", _design),
        ("report", "Write the HTML report of a saved estimate.", _report),
    ):
        add(commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False))
    return parser


def _run(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--backend", metavar="NAME", help="a fake IBM backend, such as torino (default: built in)")
    add(
        "--qubits",
        type=_indices,
        nargs="+",
        metavar="Q",
        help="one qubit or a coupled pair, such as 3 or 3,4 (default: 0)",
    )
    _depth(parser, _SIMULATED_DEPTH)
    add("--shots", type=_whole(1, 10**6), metavar="N", help="shots per circuit (default: 1000)")
    add("--seed", type=_whole(0), metavar="N", help="makes the counts repeatable")
    _model(parser)
    _outputs(parser)


def _fit(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=_COUNTS)
    add = _reading(parser)
    add("--name", help="the data set to read, if the file holds several, or 'all' to add them")
    add("--times", action="store_true", help="keep the times of the counts, and look for drift")
    group = parser.add_argument_group("fitting")
    add = group.add_argument
    add("--target", metavar="FILE", help="the ideal gates (default: from standard gate names)")
    _fixed(group)
    _model(group)
    add(
        "--estimator",
        default="MLE",
        help="MLE, robust, chi2, LGST, LGST-MLE or eLGST (default: MLE)",
    )
    add("--gauge", default="default", help="default, three-stage, none, or 'relative to GATE'")
    _by_gate(group, "--gate-time", "SECONDS", "how long gates take, for Hz, T1 and T2")
    add("--bootstrap", type=_whole(2, 10**5), metavar="N", help="take the error bars from N refits")
    add("--seed", type=_whole(0), metavar="N", help="makes the bootstrap repeatable")
    _outputs(parser)


def _reading(parser: ArgumentParser) -> Callable[..., Any]:
    add = parser.add_argument_group("reading the file").add_argument
    add("--columns", metavar="TITLES", help="the columns, such as 'plus count, count total'")
    add(
        _SWAP,
        type=lambda text: text == "all" or _indices(text),
        nargs="?",
        default=False,
        metavar="QUBITS",
        help="exchange 0 and 1 on every qubit, or on those listed, such as 0,1",
    )
    add("--reverse-qubits", action="store_true", help="reverse the bits of each outcome")

    add("--bit-order", choices=("qiskit", "pygsti"), help="qubit 0's bit is rightmost, or leftmost")
    add("--decimal", choices=("point", "comma"), help="the file's decimal mark")
    return add


def _compare(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="the runs, or one file or folder with several")
    _reading(parser)
    add("--target", metavar="FILE", help="the ideal gates (default: from standard gate names)")
    _fixed(parser)
    add("--json", action="store_true", help="print the results as JSON")


def _design(parser: ArgumentParser) -> None:
    parser.add_argument(
        "template", metavar="TEMPLATE", help="the file to write: .txt, .csv, .tsv or .json"
    )
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add(
        "--gates",
        action="append",
        metavar="NAMES",
        help="standard names, such as sx,x,rz or Gxpi2:0,Gypi2:0",
    )
    add("--target", metavar="FILE", help="the ideal gates, if their names are not standard")
    _fixed(parser)
    _depth(parser)
    parser.add_argument("--seed", type=_whole(0), metavar="N", help="chooses another design")
    parser.add_argument(
        _LEAKAGE, type=_leakage, nargs="?", metavar="MODEL", help="design to measure leakage too"
    )
    parser.add_argument("--qasm", metavar="FOLDER", help="write each circuit there as OpenQASM 3")
    group = parser.add_argument_group("choosing the depths and shots for a time")
    add = group.add_argument
    add("--time-budget", type=_amount, metavar="SECONDS", help="the time that all shots may take")
    add("--shot-time", type=_amount, metavar="SECONDS", help="a shot's delay, reset and readout")
    _by_gate(group, "--gate-time", "SECONDS", "how long gates take (default: 0)")
    _by_gate(group, "--gate-error", "ERROR", "their average infidelity (default: 0.001)")


def _report(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="an estimate that --save or Estimate.save wrote")
    add(
        "--report",
        "--output",
        "-o",
        metavar="FILE.html",
        help="the page to write (default: FILE, ending in .html)",
    )
    add("--json", action="store_true", help="print the results as JSON")


def _by_gate(parser: Any, option: str, unit: str, purpose: str) -> None:
    def pair(text: str) -> tuple[str, float]:
        name, _, number = text.rpartition("=")
        return name, _amount(number)

    parser.add_argument(
        option,
        type=pair,
        action="append",
        default=[],
        metavar=f"[GATE=]{unit}",
        help=f"{purpose}; with no name, every gate that is not fixed",
    )


def _amount(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < inf:
            return float(text)
    raise ArgumentTypeError(f"expected a number such as 60 or 3.2e-8, not {text!r}")


def _model(parser: Any) -> None:
    parser.add_argument("--model", default="CPTP", help=f"{_MODELS} (default: CPTP)")
    parser.add_argument(
        _LEAKAGE,
        nargs="?",
        type=_leakage,
        metavar="MODEL",
        help="fit leakage too: incoherent or coherent (default: on if the counts have a 2)",
    )
    parser.add_argument(
        "--no-leakage", dest="leakage", action="store_const", const=False, help="never fit leakage"
    )
    parser.add_argument(
        "--leaked-readout",
        choices=("0", "1", "2", "unknown"),
        help="how a leaked qubit reads (default: as the highest digit in the counts)",
    )


def _leakage(text: str) -> str | bool:
    if text not in (*_LEAKAGE_MODELS, "either"):
        raise ArgumentTypeError(f"expected {' or '.join(_LEAKAGE_MODELS)}, not {text!r}")
    return text == "either" or text


def _fixed(parser: Any) -> None:
    parser.add_argument(
        "--fixed",
        action="append",
        default=[],
        metavar="GATES",
        help="gates to hold at their ideal value, such as a virtual Z, with commas between",
    )


def _depth(parser: ArgumentParser, most: int = 10**18) -> None:
    parser.add_argument(
        "--max-depth",
        "--depth",
        type=_whole(1, most),
        metavar="N",
        help="the most gates between the fiducials (default: 256 on one qubit, otherwise 32)",
    )


def _outputs(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print the results as JSON, in place of the table")
    add("--save", metavar="FILE", help="save the estimate with its counts")
    add("--report", metavar="FILE.html", help="write a self-contained report")


def _whole(least: int, most: int = 10**18) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not re.fullmatch("[0-9]{1,18}", text) or int(text) < least:
            raise ArgumentTypeError(f"expected a whole number of at least {least}, not {text!r}")
        if int(text) > most:
            raise ArgumentTypeError(f"{text} is past the limit of {most}")
        return int(text)

    return number


def _indices(text: str) -> list[int]:
    if not _INDICES.fullmatch(text):
        raise ArgumentTypeError(f"expected qubit numbers such as 0 or 0,1, not {text!r}")
    return [int(index) for index in text.split(",")]
