"""What the commands do with an estimate: save it, draw it and print it."""

import json
import math
import sys
from argparse import Namespace
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from qiskit_gst.analysis.estimate import Estimate
from qiskit_gst.assessment.metrics import average_gate_infidelity, process_infidelity
from qiskit_gst.assessment.spam import spam_error
from qiskit_gst.cli.terminal import encoding, is_terminal, show, working
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.atomic import atomic_write
from qiskit_gst.report.summary import as_text, summarize
from qiskit_gst.report.text import small

_TABLES = (
    "calibration",
    "invariant_rates",
    "assignment_errors",
    "coherence_times",
    "instrument_metrics",
    "diagnosis",
    "leakage",
)


def deliver(
    estimate: Estimate,
    arguments: Namespace,
    warned: list[str],
    *,
    source: str,
    truth: GateSet | None = None,
) -> None:
    """Write the files that were asked for, and print the results even if that fails.

    Args:
        estimate: The result.
        arguments: The command's ``save``, ``report`` and ``json``.
        warned: The warnings so far, which the report and the JSON repeat.
        source: Where the counts came from.
        truth: The gate set that was simulated.
    """
    simulated = None if truth is None else _simulated(truth, estimate.target)
    try:
        if getattr(arguments, "save", None):
            estimate.save(arguments.save)
        if arguments.report:
            from qiskit_gst.report.page import report_page  # matplotlib is slow to import.

            with working("Drawing the report"):
                atomic_write(arguments.report, report_page(estimate, source=source, notes=warned))
    except GSTError:
        _print(estimate, arguments, simulated, warned)
        raise
    _print(estimate, arguments, simulated, warned)


def _print(
    estimate: Estimate, arguments: Namespace, simulated: dict[str, Any] | None, warned: list[str]
) -> None:
    with working("Computing error bars"):
        text = (
            _json(estimate, simulated, warned)
            if arguments.json
            else _table(estimate, simulated, warned)
        )
    show(text)


def _simulated(truth: GateSet, target: GateSet) -> dict[str, Any]:
    """Return the true errors that hardly depend on the gauge, which the estimate must match."""
    metrics = {
        name: {
            metric.__name__: metric(truth.gates[name], ideal)[0]
            for metric in (process_infidelity, average_gate_infidelity)
        }
        for name, ideal in target.gates.items()
    }
    return {"metrics": metrics, "spam_error": spam_error(truth, target)}


def _table(estimate: Estimate, simulated: dict[str, Any] | None, warned: list[str]) -> str:
    if simulated is None:
        summary = summarize(estimate)
    else:
        rows = simulated["metrics"].items()
        summary = summarize(estimate, {gate: row["average_gate_infidelity"] for gate, row in rows})
        spam = f"{summary.spam}, simulated {small(simulated['spam_error'])}"
        summary = replace(summary, spam=spam)
    # Each caveat is printed once, and most have just appeared as warnings.
    caveats = [caveat for caveat in summary.caveats if caveat not in warned]
    if len(caveats) < len(summary.caveats) and not is_terminal(sys.stdout):
        caveats.append("This estimate has caveats: see the warnings on standard error.")
    summary = replace(summary, caveats=tuple(caveats))
    return as_text(summary, encoding(sys.stdout))


def _json(estimate: Estimate, simulated: dict[str, Any] | None, warned: list[str]) -> str:
    test, spam = estimate.goodness_of_fit, estimate.spam_error
    results = {
        "model": estimate.model,
        "estimator": estimate.estimator,
        "gauge": str(estimate.gauge),
        "error_bar_method": estimate.error_bar_method,
        "circuits": len(estimate.dataset),
        "fixed_gates": estimate.fixed_gates,
        "converged": estimate.converged,
        "two_delta_logl": estimate.two_delta_logl,
        "goodness_of_fit": asdict(test) | {"rejected": bool(test.rejected)},
        "metrics": estimate.metrics.to_dict("index"),
        "spam_error": spam.n,
        "spam_error_std": spam.s,
        "wildcard": asdict(estimate.wildcard),
        "findings": estimate.findings.to_dict("records"),
        **_further_tables(estimate),
        "missing": estimate.findings.attrs["missing"] or None,
        "caveats": estimate.caveats,
        "warnings": warned,
    }
    if simulated is not None:
        results["simulated"] = simulated
    return as_json(results)


def as_json(results: dict[str, Any]) -> str:
    """Return what ``--json`` prints."""
    return json.dumps(_finite(results), indent=2, allow_nan=False)


def _further_tables(estimate: Estimate) -> dict[str, Any]:
    """Return each table that has something to say, as a list of rows."""
    tables = {name: getattr(estimate, name) for name in _TABLES}
    found: dict[str, Any] = {
        name: _records(table) for name, table in tables.items() if table is not None and len(table)
    }
    found |= estimate.diagnosis.attrs | {"knobs_from": estimate.calibration.attrs["fit"]}
    if (drift := estimate._drift) is not None:
        found |= {"drift": _records(drift.table), "drift_assumption": drift.assumption}
    if (leaks := tables["leakage"]) is not None:
        found |= {f"leakage_{key}": leaks.attrs[key] for key in ("model", "assumption")}
    return found


def _records(table: pd.DataFrame) -> list[Any]:
    return table.reset_index().to_dict("records")


def _finite(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
