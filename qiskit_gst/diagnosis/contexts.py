"""Whether several runs of the same circuits agree (Rudinger et al., arXiv:1810.05651)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from qiskit_gst.assessment.moments import circuit_means
from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import listing
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.sequences import GateSequence, sequence_key
from qiskit_gst.estimation.objectives import circuit_deviances
from qiskit_gst.exceptions import GSTError

# Half of this goes to all the circuits together, and half to each by itself.
LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class Agreement:
    """The likelihood-ratio tests of one distribution for each circuit, against one for each run."""

    two_delta_logl: float
    dof: int
    p_value: float
    circuits: pd.DataFrame

    @property
    def differ(self) -> bool:
        """Whether either test finds a change."""
        return bool(self.p_value < LEVEL / 2 or self.circuits["differs"].any())


def agreement(datasets: Mapping[str, Dataset]) -> Agreement:
    """Test the circuits that two or more of the datasets share."""
    sequences, counts, outcomes = _shared(datasets)
    shots, pooled = counts.sum(axis=2), counts.sum(axis=0)
    frequencies, present = pooled / pooled.sum(axis=1, keepdims=True), shots > 0
    deviances = np.sum([circuit_deviances(frequencies, own) for own in counts], axis=0).clip(0)
    dofs = (present.sum(axis=0) - 1) * np.maximum(outcomes - 1, 1)
    total, dof = float(deviances.sum()), int(dofs.sum())
    # With few shots the statistic runs above its limit, which thousands of circuits would show.
    mean = sum(circuit_means(frequencies, own) @ (own > 0) for own in shots)
    mean -= circuit_means(frequencies, shots.sum(axis=0)).sum()
    p_value = float(chdtrc(dof, total * (dof / mean if mean > dof + np.sqrt(dof / 8) else 1)))
    p_values = chdtrc(dofs, deviances)
    table = pd.DataFrame(
        {
            "circuit": [str(sequence) for sequence in sequences],
            "two_delta_logl": deviances,
            "dof": dofs,
            "p_value": p_values,
            "differs": _hochberg(p_values, LEVEL if p_value < LEVEL / 2 else LEVEL / 2),
            "tvd": _largest_distances(counts / np.maximum(shots, 1e-300)[:, :, None], present),
        }
    )
    order = np.lexsort((-deviances, p_values))
    return Agreement(total, dof, p_value, table.iloc[order].reset_index(drop=True))


def _shared(datasets: Mapping[str, Dataset]) -> tuple[list[GateSequence], Array, Array]:
    """Return the circuits, counts of shape (runs, circuits, outcomes), and each one's outcomes."""
    widths = {name: {len(k.split(" ")[0]) for k in own.outcomes} for name, own in datasets.items()}
    first = next(iter(datasets))
    for name, dataset in datasets.items():
        labels = dataset.qubit_labels, datasets[first].qubit_labels
        if widths[name] != widths[first]:
            raise GSTError(
                f"Cannot compare {first!r} with {name!r}: their outcomes are "
                f"{listing(datasets[first].outcomes)} and {listing(dataset.outcomes)}."
            )
        if labels[0] and labels[1] and labels[0] != labels[1] and {*labels[0]} == {*labels[1]}:
            raise GSTError(f"{first!r} and {name!r} list their qubits in different orders.")
        if dataset.counts.sum(axis=1).max() < 1.5 and (dataset.counts % 1).any():
            raise GSTError(f"{name!r} holds probabilities. A comparison needs counts.")
    names = sorted({outcome for dataset in datasets.values() for outcome in dataset.outcomes})
    known = {sequence_key(s): s for dataset in datasets.values() for s in dataset.sequences}
    places = {key: place for place, key in enumerate(known)}
    counts = np.zeros((len(datasets), len(known), len(names)))
    for own, dataset in zip(counts, datasets.values(), strict=True):
        rows = [places[sequence_key(sequence)] for sequence in dataset.sequences]
        own[np.ix_(rows, [names.index(outcome) for outcome in dataset.outcomes])] = dataset.counts
    shared = counts.any(axis=2).sum(axis=0) > 1
    if not shared.any():
        raise GSTError("No circuit is in two of the datasets, so there is nothing to compare.")
    # A circuit can give only the outcomes with its own number of mid-circuit results.
    forms = np.array([name.count(" ") * 1000 + len(name) * (" " in name) for name in names])
    seen = counts[:, shared].any(axis=0) @ (forms[:, None] == forms)
    sequences = [s for s, kept in zip(known.values(), shared, strict=True) if kept]
    return sequences, counts[:, shared], seen.sum(axis=1)


def _hochberg(p_values: Array, level: float) -> Array:
    """Return the hypotheses that Hochberg's step-up rule rejects."""
    rising = np.sort(p_values)
    passed = rising <= level / np.arange(len(rising), 0, -1)
    return p_values <= rising[passed].max(initial=-1.0)


def _largest_distances(frequencies: Array, present: Array) -> Array:
    """Return each circuit's largest total variation distance between two runs."""
    largest = np.zeros(present.shape[1])
    for k in range(1, len(frequencies)):
        distances = np.abs(frequencies[:k] - frequencies[k]).sum(axis=2) / 2
        largest = np.maximum(largest, (distances * (present[:k] & present[k])).max(axis=0))
    return largest
