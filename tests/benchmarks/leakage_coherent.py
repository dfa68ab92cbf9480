"""The coherent model's likelihood against the truth's.

python -m tests.benchmarks.leakage_coherent [SEEDS] [DEPTH] [FIRST SEED]

Seeds take turns: three outcomes or two, and a random phase on level 2 for each gate or none.
"""

import sys
import time
import warnings

from tests.leakage import studies
from tests.leakage.transmons import coherent_transmon


def main(seeds=20, depth=256, first=0):
    warnings.simplefilter("ignore")
    print("seed outcomes phases 2ΔlogL truth converged p L1(sx) true seconds")
    for seed in range(first, first + seeds):
        outcomes, phases = 3 - seed % 2, None if seed % 4 < 2 else 0.0
        device, start = coherent_transmon(seed, outcomes, phases=phases), time.process_time()
        estimate = studies.fitted(device, studies.design(depth), seed, leakage="coherent")
        value, bar = estimate.leakage.loc["sx", ["leakage", "leakage_std"]]
        print(
            f"{seed} {outcomes} {'random' if phases is None else 'none'} "
            f"{estimate.two_delta_logl:.0f} {device.two_delta_logl(estimate.dataset):.0f} "
            f"{estimate.converged} {estimate.goodness_of_fit.p_value:.2g} {value:.2e}±{bar:.0e} "
            f"{device.leakage('sx'):.2e} {time.process_time() - start:.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
