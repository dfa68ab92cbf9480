"""Detection of swapped outcome labels and reversed qubits, which fit as well as the right ones."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.problem import Problem


@dataclass(frozen=True, eq=False)
class Relabeling:
    """A mistake in the outcome labels.

    Attributes:
        swapped: The qubits, as the gates number them, whose 0 and 1 are exchanged.
        reversed: Whether the bits are in the opposite order.
        columns: Where the counts of each of the target's outcomes have landed.
    """

    swapped: tuple[int, ...]
    reversed: bool
    columns: Array

    def advice(self) -> str:
        """Say what seems wrong, and which option corrects it."""
        faults, options, flags = [], [], []
        if self.reversed:
            faults.append("the order of the qubits reversed")
            options.append("reverse_qubits=True")
            flags.append("--reverse-qubits")
        if self.swapped:
            every = 2 ** len(self.swapped) == len(self.columns)
            qubits = ",".join(map(str, self.swapped))
            faults.append("the outcomes 0 and 1 swapped" + ("" if every else f" on qubit {qubits}"))
            options.append(f"swap_outcomes={True if every else list(self.swapped)}")
            flags.append("--swap-outcomes" + ("" if every else f"={qubits}"))
        return (
            f"The estimate lies far closer to the target with {' and '.join(faults)}. If the "
            f"counts are labelled so, read them with {', '.join(options)} ({' '.join(flags)})."
        )


def find_relabeling(shallow: Problem, probabilities: Array) -> Relabeling | None:
    """Return the relabeling, if any, that brings predictions far closer to the target's.

    Probabilities of short circuits do not depend on the gauge, so they judge more safely than
    matrices do.
    """
    layout = shallow.layout
    qubits = layout.target.num_qubits
    outcomes = next(iter(layout.outcomes.values()))
    if not qubits or len(layout.outcomes) > 1:
        return None
    if sorted(outcomes) != [f"{k:0{qubits}b}" for k in range(2**qubits)]:
        return None
    table = shallow.table
    ideal = table.probabilities(layout.ideal)
    if table.branches is not None:
        # Only the final results are judged.
        shape = (len(table), -1, len(outcomes))
        ideal, probabilities = (p.reshape(shape).sum(axis=1) for p in (ideal, probabilities))
    options = []
    for reverse, mask in product((False, True)[: min(qubits, 2)], range(2**qubits)):
        labels = [f"{int(k, 2) ^ mask:0{qubits}b}"[:: -1 if reverse else 1] for k in outcomes]
        swapped = tuple(qubit for qubit in range(qubits) if mask >> qubit & 1)
        options.append(Relabeling(swapped, reverse, np.array([outcomes.index(k) for k in labels])))
    distances = [np.mean((probabilities[:, option.columns] - ideal) ** 2) for option in options]
    best = int(np.argmin(distances))
    return options[best] if distances[best] < distances[0] / 2 - 1e-3 else None
