"""Results that are computed once, and that no caller can change."""

from collections.abc import Callable
from copy import deepcopy
from functools import wraps
from typing import Any, Generic, TypeVar, cast

from uncertainties import UFloat

from qiskit_gst.core.threads import one_blas_thread

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class on_first_use(property, Generic[T]):
    """A property that is computed once, kept in ``_cache``, and handed out as a copy."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        super().__init__(compute)
        self._compute, self.__doc__ = one_blas_thread()(compute), compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> T:  # type: ignore[override]
        if owner is None:
            return self  # type: ignore[return-value]
        cache, name = vars(owner).setdefault("_cache", {}), self._compute.__name__
        if name not in cache:
            cache[name] = self._compute(owner)
        return _copy(cache[name])


def _copy(value: Any) -> Any:
    if isinstance(value, UFloat):
        return value + 0  # Unlike a deep copy, this keeps its correlations.
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    return deepcopy(value)


class _Memo(dict[Any, Any]):
    def __reduce__(self) -> tuple[Any, ...]:
        return _Memo, ()  # It can all be computed again.


def remembered(most: int = 1) -> Callable[[F], F]:
    """Keep a function's latest results on its first argument, so that they go when that goes.

    This lets the qubits of a device share all that follows from their target and their circuits.
    The other arguments must be hashable and positional, and nobody may change a result.
    """

    def decorate(function: F) -> F:
        name = f"_memo_{function.__name__}"

        @wraps(function)
        def recall(owner: Any, *key: Any) -> Any:
            known = vars(owner).setdefault(name, _Memo())
            if (found := known.get(key)) is None:
                if len(known) >= most:
                    known.clear()
                found = known[key] = function(owner, *key)
            return found

        return cast(F, recall)

    return decorate
