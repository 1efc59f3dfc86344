"""How a task ended, in a form that can come back from another process."""

import pickle
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .checks import collected_warnings, warn


class KilledError(OSError):
    """A task's process died."""


@dataclass(frozen=True)
class Outcome:
    """A task's result or its error, and its warnings."""

    result: Any = None
    error: Exception | None = None
    warnings: Sequence[str] = ()

    def unpacked(self) -> Any:
        """Give the warnings here. Then return the result, or raise the error."""
        for message in self.warnings:
            warn(message)
        if self.error is not None:
            raise self.error
        return self.result


def outcome_of(work: Callable[..., Any], *arguments: Any) -> Outcome:
    """Run a task."""
    with collected_warnings() as messages:
        try:
            return Outcome(work(*arguments), None, messages)
        except Exception as error:
            return Outcome(None, portable(error), messages)


def portable(error: Exception) -> Exception:
    """Return an error that another process can unpickle, with a note of where it was raised.

    If its own class does not survive that, it gets the nearest one that does.
    """
    found = Exception(str(error))
    for kind in (None, *type(error).__mro__):
        with suppress(Exception):
            bare = error if kind is None else kind(f"{type(error).__name__}: {error}")
            # Its cause and its traceback stay behind, whoever has taught pickle to send those.
            reduced: Any = bare.__reduce__()
            copy = pickle.loads(pickle.dumps(reduced[0](*reduced[1])))
            if isinstance(copy, Exception) and str(copy) == str(bare):
                found = copy
                break
    found.add_note("In another process:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return found
