"""Versioned conversion of our objects to plain JSON values."""

from abc import ABC, abstractmethod
from typing import Any, Self

from qiskit_gst.exceptions import GSTError

FORMAT_VERSION = 2


class Serializable(ABC):
    """An object that round-trips through JSON, and so through ``ExperimentEncoder``."""

    @abstractmethod
    def _encode(self) -> dict[str, Any]:
        """Return the content as dicts with string keys, lists, strings and numbers."""

    @classmethod
    @abstractmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        """Rebuild an object from what ``_encode`` returned."""

    def __json_encode__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **self._encode()}

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Self:
        version = value.get("format_version") if isinstance(value, dict) else None
        if not isinstance(version, int):
            raise GSTError(f"This is not a saved {cls.__name__}: it has no format version.")
        if version > FORMAT_VERSION:
            raise GSTError(
                f"This {cls.__name__} was saved by a newer qiskit-gst, in format {version}. "
                f"This version reads formats up to {FORMAT_VERSION}: upgrade qiskit-gst."
            )
        try:
            return cls._decode(value)
        except GSTError:
            raise
        except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
            raise GSTError(f"The saved {cls.__name__} is damaged: {error!r}.") from error
