"""One fit and its result rows. Workers import this file, so it leaves out qiskit-experiments."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from math import isnan, nan
from typing import Any, TypeAlias

import pandas as pd
from uncertainties import nominal_value, std_dev
from uncertainties.core import Variable

from qiskit_gst._compat import stored
from qiskit_gst.analysis.estimate import Estimate, derived
from qiskit_gst.analysis.fitting import fit
from qiskit_gst.analysis.quantities import uncertain
from qiskit_gst.assessment.metrics import average_gate_infidelity, process_infidelity
from qiskit_gst.assessment.spam import spam_error
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.distances import diamond_distance
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.instruments import is_unitary
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.exceptions import GSTError
from qiskit_gst.leakage.leak_tables import bare_metrics

# A result row's prefix, and the column of ``Estimate.metrics`` behind it.
_GATE_ROWS = {
    "EPG_": "average_gate_infidelity",
    "process_fidelity_": "process_infidelity",
    "diamond_distance_": "diamond_distance",
}
_VALUES = [*_GATE_ROWS.values(), "spam_error"]
_COLUMNS = [name + end for name in _VALUES for end in ("", "_std")]

# A name, a value and the extra columns.
ResultRow: TypeAlias = tuple[str, Any, dict[str, Any]]


@stored
class Exact(Variable):
    """A fixed gate's ufloat. ``ExperimentDecoder`` would warn of a plain one's zero error bar.

    Format 1 names this class in this file, so it must stay importable from here.
    """

    def __json_encode__(self) -> float:
        return self.nominal_value

    @classmethod
    def __json_decode__(cls, value: float) -> "Exact":
        return cls(value, 0.0)


@dataclass(frozen=True)
class Outcome:
    """What came of one fit.

    Attributes:
        estimate: None if the fit failed.
        rows: The name, value and extra columns of each result row.
        faults: Why the result is not to be trusted. Empty if it is.
    """

    estimate: Estimate | None
    rows: list[ResultRow] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    @classmethod
    def failed(cls, error: BaseException, estimate: Estimate | None = None) -> "Outcome":
        """Return the single row that stands for a failed fit."""
        cause = str(error) if isinstance(error, GSTError) else repr(error)
        return cls(estimate, [("n_sigma", nan, {})], [f"The analysis failed: {cause}"])


@one_blas_thread()
def analyse(
    group: Mapping[str, Any],
    dataset: Dataset | None,
    fit_options: dict[str, Any],
    error_bars: bool,
) -> Outcome:
    """Fit the counts of one qubit or pair, which ``group`` describes. This never raises."""
    estimate = None
    try:
        if dataset is None:
            raise GSTError(f"There are no counts for the qubits {group['qubits']}.")
        options = dict(fit_options)
        if options["fixed_gates"] is None:
            options["fixed_gates"] = group["fixed_gates"]
        options["durations"] = group.get("durations")
        estimate = fit(dataset, _target(json.dumps(group["target"])), **options, _diagnoses=True)
        if compound := tuple(group.get("compound_gates", ())):
            estimate = estimate._changed(compound_gates=compound)
        return Outcome(estimate, _rows(estimate, error_bars), list(estimate.caveats))
    except Exception as error:  # Inside a composite, an exception would vanish with its rows.
        return Outcome.failed(error, estimate)


@lru_cache(maxsize=4)
def _target(text: str) -> GateSet:
    """Return one object for equal targets, so that their fits share what follows from it."""
    return GateSet.__json_decode__(json.loads(text))


def _rows(estimate: Estimate, error_bars: bool) -> list[ResultRow]:
    def cell(value: float, std: float) -> Any:
        if not error_bars:
            return float(value)
        return Exact(value, 0.0) if std == 0 else uncertain(value, std)

    def table_rows(table: pd.DataFrame, column: str) -> Iterator[ResultRow]:
        prefix = next((k for k, v in _GATE_ROWS.items() if v == column), None)
        bars = table.get(f"{column}_std", table[column] * nan)
        for gate, value, std in zip(table.index, table[column], bars, strict=True):
            extra: dict[str, Any] = {"fixed": gate in estimate.fixed_gates}
            if not isnan(value):
                shown = cell(1 - value if prefix == "process_fidelity_" else value, std)
                yield (
                    (prefix or f"{column}_") + gate,
                    shown,
                    extra | ({} if prefix else {"metric": column}),
                )

    metrics = estimate.metrics if error_bars else _bare(estimate)
    rows: list[ResultRow] = [("gate_set", estimate.gate_set, {})]
    rows += [row for column in _GATE_ROWS.values() for row in table_rows(metrics, column)]
    for table in _further_tables(estimate):
        columns = [name for name in table if f"{name}_std" in table]
        taken = {name for name, _, _ in rows}
        rows += [row for name in columns for row in table_rows(table, name) if row[0] not in taken]
    spam = (
        estimate.spam_error
        if error_bars
        else spam_error(estimate._on_target_levels, estimate.target)
    )
    test = estimate.goodness_of_fit
    diagnosis = estimate.diagnosis
    extra = {
        "two_delta_logl": float(test.two_delta_logl),
        "dof": int(test.dof),
        "p_value": float(test.p_value),
        "causes": ", ".join(diagnosis.index[diagnosis["detected"].to_numpy()]),
    }
    return [*rows, ("spam_error", spam, {}), ("n_sigma", float(test.n_sigma), extra)]


def _further_tables(estimate: Estimate) -> Iterator[pd.DataFrame]:
    """Yield the other tables that have a row for each of some gates."""
    if not all(map(is_unitary, estimate.target.gates.values())):
        yield estimate.instrument_metrics
    if (table := estimate.leakage) is not None:
        # A value that only a prior holds gets no row.
        flags = table.filter(like="_determined").rename(columns=lambda c: c.rsplit("_", 1)[0])
        yield table.assign(**{name: table[name].where(flags[name]) for name in flags})


def _bare(estimate: Estimate) -> pd.DataFrame:
    if (leaky := derived(estimate).record.leakage) is not None:
        return pd.DataFrame.from_dict(bare_metrics(leaky), orient="index")
    gates = {}
    for name, ideal in estimate.target.gates.items():
        if not is_unitary(ideal):
            continue
        gate = estimate._on_target_levels.gates[name]
        gates[name] = {
            "average_gate_infidelity": float(average_gate_infidelity(gate, ideal)[0]),
            "process_infidelity": process_infidelity(gate, ideal)[0],
            "diamond_distance": diamond_distance(gate - ideal)[0],
        }
    return pd.DataFrame.from_dict(gates, orient="index", columns=list(_GATE_ROWS.values()))


def device_table(results: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """Turn result rows into one line for each qubit or pair and gate. Other rows are skipped."""
    lines: list[dict[str, Any]] = []
    gates: dict[str, dict[str, Any]] = {}
    shared: dict[str, Any] = {}
    # Each fit's rows run from gate_set to n_sigma. RB has rows named EPG_ too, but no `fixed`.
    for row in results:
        name, value = row["name"], row["value"]
        prefix = next((prefix for prefix in _GATE_ROWS if name.startswith(prefix)), None)
        column = _GATE_ROWS.get(prefix or "")
        if isinstance(row.get("metric"), str):
            prefix, column = f"{row['metric']}_", row["metric"]
        if prefix and column and row.get("fixed") in (True, False):
            line = gates.setdefault(name.removeprefix(prefix), {"fixed": bool(row["fixed"])})
            line |= _cells(column, 1 - value if prefix == "process_fidelity_" else value)
        elif name == "spam_error":
            shared = _cells(name, value)
        elif name == "n_sigma" and row.get("experiment") != "CrosstalkTomography":
            shared |= {"qubits": "_".join(map(str, row["components"])), "n_sigma": value}
            shared |= {"quality": row["quality"], "reason": row.get("reason") or ""}
            shared |= {"causes": causes if isinstance(causes := row.get("causes"), str) else ""}
            for gate, line in (gates or {"": {"fixed": False}}).items():
                lines.append({"gate": gate, **line, **shared})
            gates, shared = {}, {}
    if not lines:
        raise GSTError("The data hold no GST results. See data.status() and data.errors().")
    columns = ["qubits", "gate", *_COLUMNS, "n_sigma", "fixed", "quality", "reason"]
    columns += dict.fromkeys(name for line in lines for name in line if name not in columns)
    return pd.DataFrame(lines, columns=columns).set_index(["qubits", "gate"])


def _cells(name: str, value: Any) -> dict[str, float]:
    std = std_dev(value) if hasattr(value, "std_dev") else nan
    return {name: nominal_value(value), f"{name}_std": std}
