"""The derivative of a repeated germ by its gates."""

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.forward.products import Letters


def germ_powers(gates: Array, bases: list[tuple[Letters, int]]) -> Array:
    """Return each germ^power that has a power above 1, and the identity for the others."""
    unit = np.eye(gates.shape[-1])
    germs = {germ: unit for germ, power in bases if power > 1}
    for germ in germs:
        for letter in germ:
            germs[germ] = gates[letter] @ germs[germ]
    squares = np.array([germs[germ] if power > 1 else unit for germ, power in bases])
    left, result = np.array([power for _, power in bases]), np.array([unit] * len(bases))
    while left.any():
        odd = left % 2 == 1
        result[odd] = squares[odd] @ result[odd]
        left //= 2
        unfinished = squares[left > 0]
        squares[left > 0] = unfinished @ unfinished
    return result


class PowerDerivatives:
    """Derivatives of a germ's powers by its free gates. Only the current germ's are kept."""

    def __init__(self, gates: Array, free: int) -> None:
        self._gates, self._free = gates, free
        self._germ: Letters = ()
        self._used: list[int] = []
        self._earlier = self._later = self._powers = gates[-1:]
        self._known: dict[int, tuple[Array, Array]] = {}

    def add(self, germ: Letters, power: int, effects: Array, states: Array, out: Array) -> None:
        """Add the derivative of ⟨⟨effect| germ^power |state⟩⟩ to ``out``.

        The shapes are (circuits, rows, d²), (circuits, d²) and (circuits, rows, gates, d², d²).
        """
        if germ != self._germ:
            self._start(germ)
        if not self._used:
            return
        count, rows, width = effects.shape
        # Both ways are exact. Each side is about the time that one of them takes.
        written_out = 4 * len(germ) * power * (count * rows + width)
        if width > 4 and written_out < len(self._used) * width**2 * (count * rows + 4 * width):
            self._add_each_play(power, effects, states, out)
            return
        if len(self._known) > 64:
            self._known = {}
        outer = (effects[..., None] * states[:, None, None, :]).reshape(-1, width**2)
        part = outer @ self._power(power)[1].reshape(-1, width**2).T
        first, last = self._used[0], self._used[-1]
        used = slice(first, last + 1) if last - first < len(self._used) else self._used
        out[:, :, used] += part.reshape(count, rows, -1, width, width)

    def _add_each_play(self, power: int, effects: Array, states: Array, out: Array) -> None:
        """Add the outer product of the effect and the state on the two sides of every play."""
        count, rows, width = effects.shape
        while len(self._powers) < power:
            step = self._powers[-1] @ self._earlier[-1]
            self._powers = np.concatenate([self._powers, self._powers @ step])
        powers = self._powers[:power]
        rights = (states @ powers.reshape(-1, width).T).reshape(-1, width)
        lefts = effects.reshape(-1, width) @ powers[::-1].swapaxes(0, 1).reshape(width, -1)
        for gate in self._used:
            places = [k for k, letter in enumerate(self._germ) if letter == gate]
            right = rights @ self._earlier[places].reshape(-1, width).T
            left = lefts.reshape(-1, width) @ self._later[places].swapaxes(0, 1).reshape(width, -1)
            left = left.reshape(count, rows, -1, width).swapaxes(2, 3)
            out[:, :, gate] += left @ right.reshape(count, 1, -1, width)

    def _start(self, germ: Letters) -> None:
        gates = self._gates
        earlier, later = [gates[-1]], [gates[-1]]
        for first, last in zip(germ, reversed(germ), strict=True):
            earlier.append(gates[first] @ earlier[-1])
            later.append(later[-1] @ gates[last])
        # The products before and after each place in the germ. The last earlier one is the germ.
        self._earlier, self._later = np.array(earlier), np.array(later[-2::-1])
        self._germ, self._used = germ, sorted({gate for gate in germ if gate < self._free})
        self._powers, self._known = gates[-1:], {}

    def _power(self, power: int) -> tuple[Array, Array]:
        """Return germ^power, and its derivative of shape (used gates' elements, d², d²)."""
        if power == 1 and power not in self._known:
            length, width = self._later.shape[:2]
            played = np.array(self._germ) == np.array(self._used)[:, None]
            left = played[:, None, :] * self._later.reshape(length, -1).T
            tensor = left @ self._earlier[:-1].reshape(length, -1)
            derivative = tensor.reshape(-1, width, width, width, width).transpose(0, 2, 3, 1, 4)
            self._known[1] = (self._earlier[-1], derivative.reshape(-1, width, width))
        elif power not in self._known:
            early = 1 if power % 2 else power // 2
            (a, d_a), (b, d_b) = self._power(power - early), self._power(early)
            derivative = a @ d_b
            derivative += (d_a.reshape(-1, len(b)) @ b).reshape(d_a.shape)
            self._known[power] = (a @ b, derivative)
        return self._known[power]
