"""Coverage of L1 and the infidelity, and their error bars against the Cramér-Rao bound.

python -m tests.benchmarks.leakage_coverage [RUNS] [DEPTH ...]
"""

import sys
import warnings

import pandas as pd

from tests.leakage import studies
from tests.leakage.transmons import transmon

# Leakage, seepage, and how level 2 reads with two outcomes and with three.
DEVICES = [
    (0, 5e-4, None, None),
    (1e-4, 5e-4, None, None),
    (3e-4, 2e-3, [0.02, 0.98], [0, 0.03, 0.97]),
    (1e-3, 5e-3, None, None),
    (3e-3, 1e-3, [0.02, 0.98], [0, 0.03, 0.97]),
]


def main(runs=20, *depths):
    warnings.simplefilter("ignore")
    lines, seed = [], 0
    for depth in depths or (256, 1024):
        design = studies.design(depth)
        for outcomes in (2, 3):
            for leakage, seepage, *reads in DEVICES:
                device = transmon(leakage, seepage, outcomes, leaked=reads[outcomes - 2])
                every = studies.repeated(device, design, range(seed, seed := seed + runs))
                pulses, still = every[every.gate != "id"], every[every.truth < 1e-12]
                bound = studies.cramer_rao(device, design.sequences, "sx") if leakage else None
                bar = pulses[pulses.gate == "sx"]["std"].median()
                line = {
                    "depth": depth,
                    "outcomes": outcomes,
                    "L1": leakage,
                    "covers L1": (pulses.error.abs() < 1.96 * pulses["std"]).mean(),
                    "infidelity": (
                        every.infidelity_error.abs() < 1.96 * every.infidelity_std
                    ).mean(),
                    "bias": pulses.error.mean(),
                    "rms": (pulses.error**2).mean() ** 0.5,
                    "error bar": bar,
                    "over bound": bound and bar / bound,
                    "largest false z": (still.error / still["std"]).max(),
                    "determined": pulses.determined.mean(),
                    "least p": every.p_value.min(),
                    "converged": every.converged.mean(),
                }
                lines.append(line)
    print(pd.DataFrame(lines).to_string(float_format="{:.3g}".format, index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
