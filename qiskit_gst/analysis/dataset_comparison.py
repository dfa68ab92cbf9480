"""Did anything change between these runs, and which knob?"""

import textwrap
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from qiskit_gst.analysis.estimate import derived
from qiskit_gst.analysis.fitting import fit
from qiskit_gst.assessment.findings import with_error
from qiskit_gst.core.checks import gate_names, instance, no_more_options
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.diagnosis.contexts import agreement
from qiskit_gst.estimation.fitter import TP
from qiskit_gst.exceptions import GSTError, GSTWarning, public
from qiskit_gst.leakage.options import without_twos
from qiskit_gst.models.catalog import as_model
from qiskit_gst.report import text

# The chance that some knob seems to change between runs of a steady device.
_KNOB_LEVEL = 0.005
_SHOWN = 5


@public
class DatasetComparison:
    """The result of :func:`compare_datasets`. ``print`` it for the verdict.

    Attributes:
        names: The names of the runs.
        two_delta_logl: Twice the log-likelihood that is gained by letting the runs differ.
        dof: Its degrees of freedom.
        p_value: The chance of so large a gain if nothing changed, from all the circuits together.
    """

    def __init__(self, datasets: Mapping[str, Dataset], options: Mapping[str, Any]) -> None:
        self._datasets, self._options, self._counts = datasets, options, agreement(datasets)
        self.names, self.p_value = tuple(datasets), self._counts.p_value
        self.two_delta_logl, self.dof = self._counts.two_delta_logl, self._counts.dof

    @property
    def differ(self) -> bool:
        """Whether all the circuits, one circuit or one knob show a change. The level is 5%."""
        if self._counts.differ:
            return True
        return isinstance(self._knobs, pd.DataFrame) and bool(self._knobs["differs"].any())

    @property
    def circuits(self) -> pd.DataFrame:
        """The test of each shared circuit, the most changed first.

        ``differs`` allows for the number of circuits. ``tvd`` is the largest total variation
        distance between two runs.
        """
        return self._counts.circuits.copy()

    @property
    def knobs(self) -> pd.DataFrame | None:
        """By gate and knob, from a fit of each run. None if the circuits allow no fit.

        ``change`` is the later value less the earlier, in the two runs that are most clearly
        apart: ``between``. ``p_value`` and ``differs`` allow for the number of knobs. Then come
        ``value_NAME`` and ``std_NAME`` for each run.
        """
        return self._knobs.copy() if isinstance(self._knobs, pd.DataFrame) else None

    @cached_property
    def _knobs(self) -> pd.DataFrame | str:
        """The table, or the reason that there is none."""
        tables, target = {}, self._options["target"]
        for name, given in self._datasets.items():
            # The knobs are the qubits', and the diagnosis allows for a level that reads as 1.
            dataset = without_twos(given) if target is None or target.num_qubits else given
            if self._options["model"] == TP and _is_too_small(
                dataset, self._options["fixed_gates"]
            ):
                return f"{name!r} has too few circuits to determine its gates."
            try:
                # A doubt is the reason for having no table, and a rejection widens the error bars.
                with warnings.catch_warnings(action="ignore", category=GSTWarning):
                    estimate = fit(dataset, **self._options)
                    if doubts := derived(estimate).record.doubts:
                        return f"the fit of {name!r} is in doubt. {doubts[0]}"
                    tables[name] = estimate.calibration[["value", "std"]]
            except GSTError as error:
                return f"{name!r} cannot be fitted. {error}"
        table = _knob_table(pd.concat(tables, axis=1, join="inner"), self.names)
        return table if len(table) else "the gates have no named knobs."

    def to_dict(self) -> dict[str, Any]:
        """Return the whole result as plain JSON values."""
        knobs = self.knobs
        if knobs is not None:
            knobs = knobs.replace([np.inf, np.nan], None).reset_index()
        return {
            "names": list(self.names),
            "differ": self.differ,
            "p_value": self.p_value,
            "two_delta_logl": self.two_delta_logl,
            "dof": self.dof,
            "circuits": self.circuits.to_dict("records"),
            "knobs": None if knobs is None else knobs.to_dict("records"),
        }

    def __str__(self) -> str:
        circuits, chance = self.circuits, text.p_value(self.p_value)
        changed = circuits[circuits["differs"]]
        verdict = "differ" if self.differ else "agree: no change stands clear of shot noise"
        lines = [
            f"The {len(self.names)} runs {verdict}.",
            f"All {len(circuits):,} shared circuits together: 2ΔlogL = {self.two_delta_logl:.1f}, "
            f"{self.dof} degrees of freedom, p {'' if '<' in chance else '= '}{chance}",
        ]
        if len(changed):
            rows = [
                [text.plain(text.shortened(circuit, 70)), f"{tvd:.3f}", text.p_value(p)]
                for circuit, tvd, p in changed[["circuit", "tvd", "p_value"]].head(_SHOWN).values
            ]
            lines += ["", f"{len(changed):,} of them changed by themselves. The clearest:"]
            lines += [f"  {line}" for line in text.table([["Circuit", "TVD", "p"], *rows])]
        for line in ["", *self._knob_lines()]:
            indent = "    " * line.startswith(" ")
            lines += textwrap.wrap(text.plain(line), 100, subsequent_indent=indent) or [""]
        return "\n".join(lines)

    def _knob_lines(self) -> list[str]:
        if isinstance(knobs := self._knobs, str):
            return [f"No knobs are compared: {knobs}"]
        lines = [
            f"  - The {knob} of {gate} changed by {with_error(1e3 * change, 1e3 * bar)} mrad "
            f"from {first!r} to {second!r}."
            for (gate, knob), change, bar, (first, second) in knobs[knobs["differs"]]
            .sort_values("p_value", kind="stable")[["change", "change_std", "between"]]
            .itertuples()
        ]
        if lines:
            return ["Knobs that changed:", *lines]
        others = " Look at the readout and at the incoherent errors." * self.differ
        return [f"No knob changed by more than its error bar allows.{others}"]

    def __repr__(self) -> str:
        return f"<DatasetComparison: {len(self.names)} runs, p = {text.p_value(self.p_value)}>"


@public
def compare_datasets(
    datasets: Mapping[str, Dataset],
    target: GateSet | Mapping[str, Any] | None = None,
    *,
    fixed_gates: Iterable[str] | None = None,
    model: Any = "TP",
    **unknown: Any,
) -> DatasetComparison:
    """Test whether runs of the same circuits differ, and find the knobs that changed.

    The test of the counts needs no model, so the circuits need not be a GST design. The fits for
    ``knobs`` are made on first use.

    Args:
        datasets: Two or more runs, by name. Circuits that only one has are left out of the test.
        target: As in :func:`fit`.
        fixed_gates: As in :func:`fit`.
        model: As in :func:`fit`.
        **unknown: Refused, with a ``GSTError``.
    """
    no_more_options(unknown, "compare_datasets")
    if isinstance(datasets, Dataset) or not isinstance(datasets, Mapping) or len(datasets) < 2:
        raise GSTError(
            'compare_datasets takes two or more datasets by name, as in {"before": a, "after": b}, '
            f"not {datasets!r:.80}."
        )
    for name, dataset in datasets.items():
        instance(dataset, Dataset, f"The dataset {name!r}")
    named = {str(name): dataset for name, dataset in datasets.items()}
    if len(named) < len(datasets):
        raise GSTError("The datasets' names must differ as text.")
    if target is not None:
        target = GateSet.ideal(target) if isinstance(target, Mapping) else target
        instance(target, GateSet, "target")
    played = {gate for dataset in named.values() for gate in dataset.gate_names}
    fixed = gate_names(
        fixed_gates, sorted(played) if target is None else target.gates, "fixed_gates"
    )
    return DatasetComparison(
        named, {"target": target, "fixed_gates": fixed, "model": as_model(model)}
    )


def _is_too_small(dataset: Dataset, fixed_gates: tuple[str, ...]) -> bool:
    """Say whether a gate set on qubits has more non-gauge parameters than the counts have."""
    finals = {outcome.split(" ")[0] for outcome in dataset.outcomes}
    width, free = len(finals) ** 2, len({*dataset.gate_names} - {*fixed_gates})
    return len(dataset) * (len(dataset.outcomes) - 1) < (free - 1) * width * (width - 1)


def _knob_table(both: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    values, bars = (both.xs(part, axis=1, level=1).to_numpy(float) for part in ("value", "std"))
    known = np.isfinite(values) & np.isfinite(bars) & (bars > 0)
    weights, filled = np.where(known, bars, np.inf) ** -2, np.where(known, values, 0)
    means = (weights * filled).sum(axis=1) / (weights.sum(axis=1) + 1e-300)
    squares = (weights * (filled - means[:, None]) ** 2).sum(axis=1)
    p_values = np.minimum(chdtrc(np.maximum(known.sum(axis=1) - 1, 1), squares) * len(both), 1)
    early, late = np.triu_indices(len(names), 1)
    changes, widths = values[:, late] - values[:, early], np.hypot(bars[:, late], bars[:, early])
    clearest = np.nan_to_num(np.abs(changes) / (widths + 1e-300)).argmax(axis=1)
    rows = np.arange(len(both))
    columns = {
        "change": changes[rows, clearest],
        "change_std": widths[rows, clearest],
        "between": [(names[early[k]], names[late[k]]) for k in clearest],
        "p_value": p_values,
        "differs": p_values < _KNOB_LEVEL,
    }
    for name, value, bar in zip(names, values.T, bars.T, strict=True):
        columns |= {f"value_{name}": value, f"std_{name}": bar}
    return pd.DataFrame(columns, both.index).sort_index()
