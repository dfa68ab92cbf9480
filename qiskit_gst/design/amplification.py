"""What a germ amplifies: the twirl of its derivative onto its commutant.

A direction is a trace-preserving change of the free gates: all rows but the first of each
transfer matrix, flattened.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from operator import iadd
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs, helmert

from qiskit_gst.core.basis import Array, nearest_unitary, operator_basis
from qiskit_gst.core.sequences import Word
from qiskit_gst.forward.gauge_group import gauge_generators
from qiskit_gst.forward.layout import Layout

# Eigenvalues closer than this are one. The gauge is resolved more finely, so that a direction
# which a tiny error turns into gauge is never asked to be amplified.
_DEGENERATE = 1e-6
_GAUGE_TOLERANCE = 1e-10
# A direction counts as amplified if its squared sensitivity, per gate played, exceeds this.
AMPLIFIED = 1e-7
_PERTURBATION = 0.02
# Beyond this many directions, products of matrices are most of a search, and it takes short cuts.
_LARGE = 500


@dataclass(frozen=True, eq=False)
class Twirl:
    """A germ g at one gate set. For large p, d(g^p) = p g^p Σ x_k B_k, with x = ``jacobian`` dθ.

    The B_k = (Re + Im) v_a v_b† are a real orthonormal basis of the commutant, where v_a and v_b
    are eigenvectors of g with the same eigenvalue. Those with nearly the same may be included.
    Those that would change the trace are left out.

    Attributes:
        angles: The phases of the eigenvalues.
        vectors: The eigenvectors, as columns.
        left: The a of each B_k.
        right: The b of each B_k.
        parts: For each free gate of the germ, its columns and the Jacobian's entries there.
        size: The number of directions.
    """

    angles: Array
    vectors: Array
    left: Array
    right: Array
    parts: list[tuple[slice, Array]]
    size: int

    @property
    def jacobian(self) -> Array:
        """Shape (commutant, directions). It is zero on the gates that the germ does not play."""
        jacobian = np.zeros((len(self.left), self.size))
        for columns, part in self.parts:
            jacobian[:, columns] = part
        return jacobian

    @cached_property
    def _single_parts(self) -> list[tuple[slice, Array]]:
        return [(columns, part.astype(np.float32)) for columns, part in self.parts]

    def _parts_like(self, array: Array) -> list[tuple[slice, Array]]:
        return self._single_parts if array.dtype == np.float32 else self.parts

    def sandwich(self, covariance: Array, separate: bool = False) -> tuple[Array, Array]:
        """Return J C and J C Jᵀ, in the precision of C.

        With ``separate``, C joins no two gates, and J C has only the columns of the germ's own.
        """
        parts = self._parts_like(covariance)
        if not parts:
            parts = [(slice(0), np.zeros((len(self.left), 0), covariance.dtype))]
        if separate:
            own = [part @ covariance[columns, columns] for columns, part in parts]
            images = np.hstack(own) if own[1:] else own[0]
        else:
            images = reduce(iadd, (part @ covariance[columns] for columns, part in parts))
            own = [images[:, columns] for columns, _ in parts]
        return images, reduce(iadd, (y @ part.T for y, (_, part) in zip(own, parts, strict=True)))

    def add_information(self, information: Array, rows: Array) -> None:
        """Add (r J)ᵀ r J to ``information``, for the rows r over the commutant."""
        flat = rows.reshape(-1, len(self.left))
        seen = [(columns, flat @ part) for columns, part in self._parts_like(information)]
        for (these, left), (those, right) in product(seen, repeat=2):
            information[these, those] += left.T @ right

    def response(
        self, states: Array, effects: Array, power: int, limit: bool, dtype: Any = np.float64
    ) -> tuple[Array, Array]:
        """Return the probabilities (pairs, outcomes), and their derivative by p x.

        Pairs run over ``states`` (n, d²) and then, fastest, over ``effects`` (m, outcomes, d²).
        With ``limit``, eigenvalues that are only near each other add nothing.
        """
        before = states @ self.vectors.conj()
        after = effects @ self.vectors * np.exp(1j * power * self.angles)
        probabilities = (before @ after.reshape(-1, after.shape[2]).T).real
        split = np.angle(np.exp(1j * (self.angles[self.right] - self.angles[self.left])))
        if limit:
            average = np.abs(split) < _DEGENERATE
        else:
            # The mean of exp(i n split) over the repeats n.
            size = np.sinc(power * split / (2 * np.pi)) / np.sinc(split / (2 * np.pi))
            average = size * np.exp(0.5j * (power - 1) * split)
        leaving, entering = after[..., self.left] * average, before[:, None, None, self.right]
        # (Re + Im)(a b), in real arithmetic.
        slopes = leaving.real.astype(dtype) * (entering.real + entering.imag).astype(dtype)
        slopes += leaving.imag.astype(dtype) * (entering.real - entering.imag).astype(dtype)
        shape = (-1, effects.shape[1])
        return probabilities.reshape(shape), slopes.reshape(*shape, len(self.left))


class Amplifier:
    """The amplified directions of a gate set with unitary gates."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.size = len(layout.free_gates) * layout.width * (layout.width - 1)
        self.large = self.size > _LARGE
        self._helmert = helmert(layout.dimension, full=True).T
        self._gates = dict(layout.target.gates)
        self._unitaries = {name: nearest_unitary(gate) for name, gate in self._gates.items()}

    @cached_property
    def gauge(self) -> Array:
        """Orthonormal rows: the directions made by the gauge that commutes with the fixed gates."""
        return gate_gauge(self.layout, self.layout.ideal, _GAUGE_TOLERANCE, first_row=1)

    @cached_property
    def gauge_projector(self) -> Array:
        """The projector on those directions. Added to an information, it leaves only the gaps."""
        return self.gauge.T @ self.gauge

    @property
    def amplifiable(self) -> int:
        """The number of directions that are not gauge."""
        return self.size - len(self.gauge)

    def perturbed(self, rng: np.random.Generator) -> "Amplifier":
        """Return the same with a small random unitary error on each free gate."""
        angles = dict.fromkeys(self.layout.free_gates, _PERTURBATION)
        noisy = self.layout.target.with_noise(rotation=angles, seed=rng)
        return Amplifier(Layout(noisy, self.layout.fixed_gates))

    def twirl(self, germ: Word, near: float = 0.0) -> Twirl:
        """Return what ``germ`` amplifies, and what it would if eigenvalues this ``near`` met."""
        layout, width = self.layout, self.layout.width
        angles, vectors = self._eigensystem(germ)
        # The projectors |i⟩⟨i| are mixed so that the first is the identity, which no error yields.
        projectors = slice(None, None, layout.dimension + 1)
        vectors[:, projectors] = vectors[:, projectors] @ self._helmert
        left, right = _equal_pairs(angles, near)
        left, right = left[left > 0], right[left > 0]
        frames = [vectors]
        for name in germ:
            frames.append(self._gates[name] @ frames[-1])
        stack = np.array(frames).transpose(2, 1, 0)
        after, before = stack[left, 1:, 1:], stack[right, :, :-1].conj().swapaxes(1, 2)
        # (Re + Im)(a b) as one real product, summed over the places where a gate is played.
        after = np.concatenate([after.real, after.imag], axis=2)
        before = np.concatenate([before.real + before.imag, before.real - before.imag], axis=1)
        parts, entries = [], width * (width - 1)
        for k, name in enumerate(layout.free_gates):
            if places := [place for place, played in enumerate(germ * 2) if played == name]:
                part = (after[:, :, places] @ before[:, places]).reshape(-1, entries)
                parts.append((slice(k * entries, (k + 1) * entries), part))
        return Twirl(angles, vectors, left, right, parts, self.size)

    def sketch(self, germ: Word, mixing: Array) -> Array:
        """Return combinations of rows with the information of the twirl, without forming it."""
        layout, width = self.layout, self.layout.width
        angles, vectors = self._eigensystem(germ)
        left, right = _equal_pairs(angles, 0.0)
        combinations = np.zeros((len(mixing), width, width), dtype=complex)
        combinations[:, left, right] = mixing[:, : len(left)]
        combinations = vectors @ combinations @ vectors.conj().T
        carried = combinations.real + combinations.imag
        rows = np.zeros((len(mixing), len(layout.free_gates), width - 1, width))
        for name in germ:
            moved = self._gates[name] @ carried
            carried = moved @ self._gates[name].T
            if name in layout.free_gates:
                rows[:, layout.free_gates.index(name)] += moved[:, 1:]
        return rows.reshape(len(mixing), -1)

    def _eigensystem(self, germ: Word) -> tuple[Array, Array]:
        """Diagonalise the germ's unitary. Its transfer matrix has the eigenvectors |i⟩⟨j|."""
        d = self.layout.dimension
        unitary = np.eye(d, dtype=complex)
        for name in germ:
            unitary = self._unitaries[name] @ unitary
        # Schur vectors stay orthonormal where eigenvalues coincide.
        _, _, values, kets, _, _ = _SCHUR(lambda _: None, unitary)
        phases = np.angle(values)
        units = np.einsum("ai,bj->abij", kets, kets.conj()).reshape(d * d, d * d)
        rows = operator_basis(d).reshape(d * d, -1).conj()
        return (phases[:, None] - phases).ravel(), rows @ units

    def unamplified(self, germs: Iterable[Word]) -> Array:
        """Return orthonormal rows that span what ``germs`` leave out, with all fiducial pairs."""
        information = self.gauge_projector.copy()
        for germ in germs:
            twirl = self.twirl(germ)
            twirl.add_information(information, np.eye(len(twirl.left)) / len(germ))
        return gaps(information)


_SCHUR = get_lapack_funcs("gees", dtype=complex)


def _equal_pairs(angles: Array, near: float) -> tuple[Array, ...]:
    values = np.exp(1j * angles)
    return np.nonzero(np.abs(values[:, None] - values) < max(near, _DEGENERATE))


def gate_gauge(layout: Layout, elements: Array, tolerance: float, first_row: int = 0) -> Array:
    """Return orthonormal rows that span the directions in which the gauge moves the free gates."""
    directions = layout.gauge_directions(elements, gauge_generators(layout))
    moves = layout.split(directions)[0][:, :, first_row:]
    flat = moves.reshape(len(moves), int(np.prod(moves.shape[1:])))
    _, sizes, rows = np.linalg.svd(flat, full_matrices=False)
    return rows[sizes > tolerance]


def exceeds(information: Array, least: float) -> bool:
    """Say whether there is more information than ``least`` on every direction."""
    shifted = information.copy()
    shifted[np.diag_indices(len(shifted))] -= least
    return not get_lapack_funcs("potrf", [shifted])(shifted.T, overwrite_a=True, clean=False)[1]


def gaps(information: Array) -> Array:
    """Return orthonormal rows that span the directions on which there is no information."""
    if exceeds(information, AMPLIFIED):
        return information[:0]
    values, vectors = np.linalg.eigh(information)
    return vectors.T[values < AMPLIFIED]
