"""Crosstalk tomography of FakeFez with twenty planted faults: what is found, and what it costs.

python -m tests.benchmarks.crosstalk_device [SIZE ...] [--report PAGE.html] [--picture MAP.png]

The counts come from the engine of CrosstalkSimulator, which shares no numerics with the fit. It
has FakeFez's reported T1, T2, gate and readout errors, and follows the density matrix of each
group of qubits that a gate or a planted ZZ joins, up to six.

The picture in the manual is made by:
python -m tests.benchmarks.crosstalk_device 156 --picture docs/images/crosstalk.png
"""

import argparse
import time

import numpy as np
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_gst.crosstalk.simulated.backend import CrosstalkSimulator
from qiskit_gst.experiment.crosstalk_experiment import CrosstalkTomography
from tests.benchmarks.common import machine, peak_megabytes
from tests.crosstalk.planted import Planted


def patch(backend, size):
    """Return the qubits nearest to one in the middle, so that a small patch has junctions too."""
    distances = backend.coupling_map.distance_matrix[67]
    return sorted(np.argsort(distances, kind="stable")[:size].tolist())


def faults(chip, count, rng):
    """Return ZZ and Stark shifts. Of each four, three are on one qubit's couplers."""
    pairs = [tuple(sorted(region.qubits)) for region in chip.regions if region.gate]
    zz, stark = {}, {}
    while len(zz) + len(stark) < count:
        first, far = (pairs[k] for k in rng.choice(len(pairs), 2, replace=False))
        beside = [pair for pair in pairs if len({*pair} & {*first}) == 1]
        if beside and not {first, beside[0], far} & {*zz, *map(tuple, map(sorted, stark))}:
            sizes = np.exp(rng.uniform(*np.log([20e3, 200e3]), 2)) * rng.choice([-1, 1], 2)
            zz |= dict(zip((first, beside[0]), sizes if zz else (20e3, 200e3), strict=True))
            sizes = rng.uniform(3e-3, 10e-3, 2) * rng.choice([-1, 1], 2)
            stark |= dict(zip((first[::-1], far), sizes if stark else (3e-3, 10e-3), strict=True))
    return zz, stark


def run(backend, size, seed):
    clock = time.process_time
    start = clock()
    experiment = CrosstalkTomography(patch(backend, size), backend)
    circuits = experiment.circuits()
    building, metadata = clock() - start, [circuit.metadata for circuit in circuits]
    print(
        f"\n{size} qubits: {len(circuits):,} circuits, {sum(len(c.data) for c in circuits):,} "
        f"instructions, built in {building:.1f} s; {experiment.processor_time():.0f} s of "
        f"processor time; peak {peak_megabytes():.0f} MB",
        flush=True,
    )
    del circuits
    programme, start = experiment._programme, clock()
    zz, stark = faults(programme.chip, 4 * round(size / 31), np.random.default_rng(seed))
    physics = CrosstalkSimulator(backend, zz=zz, drive_crosstalk=stark)._physics
    planted = Planted(programme, physics)
    data = ExperimentData(experiment=experiment)
    records = zip(planted.records(seed), metadata, strict=True)
    data.add_data([record | {"metadata": own} for record, own in records])
    print(f"Simulated in {clock() - start:.0f} s; ZZ left out: {planted.simulation.dropped}")

    start = clock()
    estimate = (
        experiment.analysis.run(data).block_for_results().artifacts("crosstalk_estimate").data
    )
    rates = len(estimate.rates)
    print(f"Analysed in {clock() - start:.1f} s, {rates:,} rates; peak {peak_megabytes():.0f} MB")
    found = {(r.kind, r.source, r.victim) for r in estimate.findings.itertuples()}
    truth = {("zz", f"Q{a}", b) for a, b in zz} | {("drive_z", f"Q{a}", b) for a, b in stark}
    print(f"Found {len(found & truth)} of {len(truth)} faults; others: {sorted(found - truth)}")
    for kind, rows in planted.errors(estimate).items():
        error, bar = rows.T
        print(
            f"  {kind}: {np.mean(np.abs(error) < 1.96 * bar):.1%} of {len(bar)} covered, "
            f"{np.isnan(bar).sum()} missing, median error bar {np.nanmedian(bar):.2g}"
        )
    print(estimate, flush=True)
    return estimate


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[16, 48, 156])
    parser.add_argument("--seed", type=int, default=0)
    for name in ("--report", "--picture", "--save"):
        parser.add_argument(name)
    arguments, fez = parser.parse_args(), FakeFez()
    print(machine())
    for qubits in arguments.sizes:
        last = run(fez, qubits, arguments.seed)
    if arguments.save:
        last.save(arguments.save)
    if arguments.report:
        last.report(arguments.report)
    if arguments.picture:
        last.plot().savefig(arguments.picture, dpi=100)
