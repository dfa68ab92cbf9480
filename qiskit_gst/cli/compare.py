"""The ``compare`` command: did anything change between these runs?"""

from argparse import Namespace

from qiskit_gst.analysis.dataset_comparison import compare_datasets
from qiskit_gst.cli.arguments import gate_list, reading_options
from qiskit_gst.cli.output import as_json
from qiskit_gst.cli.terminal import show_lines, working
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.reading import read_datasets
from qiskit_gst.io.targets import read_target


def compare_files(arguments: Namespace, warned: list[str]) -> None:
    """Compare every data set of the files, and print what changed."""
    with working("Reading"):
        datasets = _named_runs(arguments)
    first, target = next(iter(datasets.values())), None
    if arguments.target is not None:
        target = read_target(arguments.target, qubit_labels=first.qubit_labels)
    fixed = gate_list(arguments.fixed, target.gates if target else first.gate_names)
    with working(f"Comparing {len(datasets)} runs"):
        result = compare_datasets(datasets, target, fixed_gates=fixed)
        text = as_json(result.to_dict() | {"warnings": warned}) if arguments.json else str(result)
    show_lines(text)


def _named_runs(arguments: Namespace) -> dict[str, Dataset]:
    if len(set(arguments.files)) < len(arguments.files):
        raise GSTError("A file is given twice, and a run always agrees with itself.")
    found = {file: read_datasets(file, **reading_options(arguments)) for file in arguments.files}
    if len(found) == 1:
        return found[arguments.files[0]]
    return {
        file if len(runs) == 1 else f"{file}: {name}": dataset
        for file, runs in found.items()
        for name, dataset in runs.items()
    }
