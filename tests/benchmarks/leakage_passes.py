"""Leakage in real three-level counts from phase estimation, against their readings of 2.

python -m tests.benchmarks.leakage_passes [PATTERN] [MOST FILES]
"""

import sys
import time
import warnings

from qiskit_gst import fit, read_dataset
from tests.benchmarks.common import reference_folder


def main(pattern="*", most=30):
    warnings.simplefilter("ignore")
    for path in sorted((reference_folder() / "hardware" / "passes").glob(pattern))[: int(most)]:
        start, estimate = time.process_time(), fit(read_dataset(path))
        table, depths = estimate.leakage, estimate.leakage_by_depth
        scores = (depths["observed"] - depths["predicted"]) / depths["observed_std"]
        rates = [f"{row.leakage:.1e}±{row.leakage_std:.0e}" for row in table.itertuples()]
        print(
            f"{path.name[:20]} converged {estimate.converged} "
            f"p {estimate.goodness_of_fit.p_value:.1g} worst depth {scores.abs().max():.1f} "
            f"L1 {' '.join(rates)} seepages determined {table['seepage_determined'].sum()} "
            f"{time.process_time() - start:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
