"""The commands, and their exit status."""

from argparse import Namespace

from qiskit_gst.analysis.estimate import Estimate
from qiskit_gst.analysis.fitting import fit
from qiskit_gst.cli.arguments import gate_list, gate_values, reading_options
from qiskit_gst.cli.compare import compare_files
from qiskit_gst.cli.output import deliver
from qiskit_gst.cli.paths import check_outputs
from qiskit_gst.cli.terminal import plain_warnings, show_lines, tell, working
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.standard_gates import infer_target
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.atomic import as_path
from qiskit_gst.io.counts.reading import read_dataset
from qiskit_gst.io.saved import saved_kind
from qiskit_gst.io.targets import read_target
from qiskit_gst.models.catalog import as_model

# What a shell reports for a command that a closed pipe has stopped.
_CLOSED_PIPE = 141


def execute(arguments: Namespace) -> int:
    """Run a command, and return its exit status."""
    commands = {
        "run": _run,
        "fit": _fit,
        "compare": compare_files,
        "design": _design,
        "report": _report,
    }
    try:
        with plain_warnings() as warned:
            commands[arguments.command](arguments, warned)
    except BrokenPipeError:
        return _CLOSED_PIPE
    except (GSTError, OSError) as error:
        tell(f"error: {error}")
    except MemoryError:
        tell("error: There is not enough memory for this job.")
    else:
        return 0
    return 1


def _run(arguments: Namespace, warned: list[str]) -> None:
    as_model(arguments.model)
    check_outputs({"--save": arguments.save, "--report": arguments.report})
    qubits = [qubit for group in arguments.qubits or [[0]] for qubit in group]
    with working("Designing the experiment"):
        # Only this command waits for qiskit-experiments and Aer to load.
        from qiskit_gst.experiment import demo
        from qiskit_gst.experiment.gst_experiment import GateSetTomography

        name = arguments.backend
        backend = demo.noisy_backend() if name is None else demo.fake_backend(name)
        experiment = GateSetTomography(qubits, backend=backend, max_depth=arguments.max_depth)
        options = {"shots": arguments.shots, "seed_simulator": arguments.seed}
        experiment.set_run_options(**{k: v for k, v in options.items() if v is not None})
        circuits = len(experiment.design.sequences)
    with working(f"Simulating {circuits:,} circuits"):
        data = experiment.run(analysis=None).block_for_results()
        if len(data.data()) < circuits:
            raise GSTError(f"The simulation failed: {data.errors().strip():.300}")
    with working("Fitting"):
        estimate = fit(
            Dataset.from_experiment_data(data),
            experiment.target,
            model=arguments.model,
            leakage=arguments.leakage,
            leaked_readout=arguments.leaked_readout,
            fixed_gates=experiment.fixed_gates,
            durations=demo.durations(experiment),
        )
    source = f"{backend.name}, {' and '.join(f'qubit {qubit}' for qubit in qubits)}"
    deliver(estimate, arguments, warned, source=source, truth=demo.simulated_truth(experiment))


def _fit(arguments: Namespace, warned: list[str]) -> None:
    outputs = {"--save": arguments.save, "--report": arguments.report}
    check_outputs(outputs, [arguments.file, arguments.target])
    as_model(arguments.model)
    with working("Reading"):
        options = {"name": arguments.name, "times": arguments.times}
        dataset = read_dataset(arguments.file, **options, **reading_options(arguments))
    target = None
    if arguments.target is not None:
        target = read_target(arguments.target, qubit_labels=dataset.qubit_labels)
    gates = (target or infer_target(dataset)).gates
    fixed = gate_list(arguments.fixed, gates)
    with working(f"Fitting {len(dataset):,} circuits"):
        estimate = fit(
            dataset,
            target,
            model=arguments.model,
            leakage=arguments.leakage,
            leaked_readout=arguments.leaked_readout,
            fixed_gates=fixed,
            durations=gate_values(arguments.gate_time, gates, fixed),
            estimator=arguments.estimator,
            gauge=arguments.gauge,
        )
    if arguments.bootstrap:
        estimate = estimate.bootstrap(arguments.bootstrap, seed=arguments.seed)
    deliver(estimate, arguments, warned, source=as_path(arguments.file).name)


def _design(arguments: Namespace, _: list[str]) -> None:
    from qiskit_gst.cli.template import write_design  # The other commands need none of its imports.

    write_design(arguments)


def _crosstalk_report(arguments: Namespace) -> None:
    from qiskit_gst.crosstalk.device_estimate import (
        CrosstalkEstimate,
    )  # Only this command needs it.

    if arguments.json:
        raise GSTError("--json is for one qubit or pair. Load this file as a CrosstalkEstimate.")
    estimate = CrosstalkEstimate.load(arguments.file)
    estimate.report(arguments.report)
    show_lines(str(estimate))


def _report(arguments: Namespace, warned: list[str]) -> None:
    file = as_path(arguments.file)
    estimate = None if saved_kind(file) == "CrosstalkEstimate" else Estimate.load(file)
    if arguments.report is None:
        arguments.report = str(file.with_suffix(".html"))
    check_outputs({"--report": arguments.report}, [arguments.file])
    if estimate is None:
        _crosstalk_report(arguments)
    else:
        deliver(estimate, arguments, warned, source=file.name)
    tell(f"wrote {arguments.report}")
