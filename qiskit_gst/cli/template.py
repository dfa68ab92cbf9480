"""The ``design`` command: the files that a lab outside Qiskit needs to run GST."""

import shlex
import sys
from argparse import Namespace
from typing import Any

from qiskit_gst.cli.arguments import gate_list, gate_values
from qiskit_gst.cli.terminal import encoding, show, working
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.standard_gates import standard_labels, standard_target
from qiskit_gst.design.design import Design
from qiskit_gst.design.forecast import DEFAULT_GATE_ERROR
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.atomic import as_path
from qiskit_gst.io.counts.writing import check_template_path, write_template
from qiskit_gst.io.qasm import write_qasm
from qiskit_gst.io.targets import read_target
from qiskit_gst.report.text import plain


def write_design(arguments: Namespace) -> None:
    """Design an experiment, write its template and circuits, and say what to do next."""
    template = check_template_path(arguments.template)
    folder = None if arguments.qasm is None else as_path(arguments.qasm)
    if folder and not (folder.is_dir() or (folder.parent.is_dir() and not folder.exists())):
        raise GSTError(f"--qasm takes a folder, or a new name in one, and {folder} is neither.")
    if arguments.target is None:
        names = gate_list(arguments.gates)
        labels = standard_labels(names)
        target = standard_target(names, qubit_labels=labels)
    else:
        labels, target = None, read_target(arguments.target)

    fixed = gate_list(arguments.fixed, target.gates)
    options = _budget(arguments, target, fixed) or {
        "max_depth": arguments.max_depth or (256 if target.dimension == 2 else 32)
    }
    if arguments.leakage:
        options |= {"leakage": arguments.leakage, "max_depth": arguments.max_depth}
    with working("Designing the experiment"):
        design = Design.create(target, fixed_gates=fixed, seed=arguments.seed, **options)
    with working(f"Writing {len(design.sequences):,} circuits"):
        files = None
        if folder:
            files = write_qasm(design.sequences, target, folder, qubit_labels=labels)
        write_template(design.sequences, target, template, qubit_labels=labels, qasm_files=files)

    lines = [*str(design).split("\n"), "", f"Wrote the template {template}."]
    if folder:
        lines.append(f"Wrote the circuits to {folder}. Each row of the template names its file.")
    lines += [f"Play each circuit {design.shots:,} times."] if design.shots else []
    lines += ["Fill in the counts, then run:", f"  {_fit_command(arguments, design)}"]
    show("\n".join(plain(line, encoding(sys.stdout)) for line in lines))


def _budget(arguments: Namespace, target: GateSet, fixed: list[str]) -> dict[str, Any]:
    """Return the options of a design for ``--time-budget``, or none."""
    if arguments.time_budget is None:
        if arguments.shot_time is not None or arguments.gate_time or arguments.gate_error:
            raise GSTError("--shot-time, --gate-time and --gate-error need --time-budget.")
        return {}
    if not arguments.shot_time:
        raise GSTError("--time-budget needs --shot-time: the seconds of a shot beside its gates.")
    return {
        "time_budget": arguments.time_budget,
        "max_depth": arguments.max_depth,
        "shot_overhead": arguments.shot_time,
        "gate_durations": gate_values([("", 0.0), *arguments.gate_time], target.gates, fixed),
        "gate_errors": gate_values(
            [("", DEFAULT_GATE_ERROR), *arguments.gate_error], target.gates, fixed
        ),
    }


def _fit_command(arguments: Namespace, design: Design) -> str:
    def option(name: str, value: str) -> list[str]:
        return [f"{name}={value}"] if value.startswith("-") else [name, value]

    template = arguments.template
    words = ["qiskit-gst", "fit", f"./{template}" if template.startswith("-") else template]
    words += [] if arguments.target is None else option("--target", arguments.target)
    words += [word for gate in design.fixed_gates for word in option("--fixed", gate)]
    if arguments.leakage:
        words.append("--leakage" if arguments.leakage is True else f"--leakage={arguments.leakage}")
    return shlex.join([*words, "--report", "report.html"])
