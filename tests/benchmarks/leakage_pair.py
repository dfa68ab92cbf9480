"""The time, memory and result of a fit of leakage with its error bars.

python -m tests.benchmarks.leakage_pair OUTCOMES [GATES] [DEPTH]

GATES is "sx,rz" or "sx,y" for a pair whose cz leaks qubit 1, or "qubit".
"""

import sys
import time

from qiskit_gst import Design, GateSet, fit
from tests.benchmarks.common import machine, peak_megabytes
from tests.leakage.studies import fixed
from tests.leakage.transmons import transmon, transmon_pair


def main(outcomes="3", gates="sx,rz", depth=None):
    if gates == "qubit":
        device, depth = transmon(3e-4, outcomes=int(outcomes)), int(depth or 1024)
    else:
        device, depth = transmon_pair(1e-3, 1, int(outcomes), gates.split(",")), int(depth or 32)
    target, held = GateSet.ideal(device.ideal), fixed(device.gates)
    dataset = device.run(Design.create(target, max_depth=depth, fixed_gates=held).sequences)
    start = time.process_time()
    estimate = fit(dataset, target, fixed_gates=held, leakage=True)
    table, metrics = estimate.leakage.drop(held), estimate.metrics
    seconds = time.process_time() - start
    print(f"{machine()}: {len(dataset)} circuits, {seconds:.1f} s, {peak_megabytes():.0f} MB")
    print(estimate.goodness_of_fit, estimate.caveats)
    table = table.filter(regex=r"^leakage(_\d)?(_std)?$")
    table["true L1"] = [device.leakage(name) for name in table.index]
    table = table.join(metrics.filter(like="average"))
    table["true infidelity"] = [device.infidelity(name) for name in table.index]
    print(table.T.to_string(float_format="{:.2e}".format))


if __name__ == "__main__":
    main(*sys.argv[1:])
