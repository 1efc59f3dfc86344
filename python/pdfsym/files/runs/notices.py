"""The warnings of a run's inputs, given by name, but not a thousand times over."""

import re
from collections import defaultdict
from collections.abc import Sequence

from pdfsym._base.checks import warn

_MOST_ALIKE, _MOST_NAMES = 10, 5
_NUMBERS = re.compile(r"[-+]?\d[\d.e+(), -]*")  # or lists of them


def named(name: str, messages: Sequence[str]) -> list[str]:
    """Start each of an input's warnings with its name."""
    return [f"{name}: {message}" for message in messages]


class Notices:
    """Warnings that differ only in their numbers are alike."""

    def __init__(self) -> None:
        self._alike: dict[str, dict[str, str]] = defaultdict(dict)

    def give(self, name: str, messages: Sequence[str]) -> None:
        """Give an input's warnings, unless enough other inputs have given their like."""
        for message, with_name in zip(messages, named(name, messages), strict=True):
            alike = self._alike[_NUMBERS.sub("", message)]
            alike[name] = message
            if len(alike) <= _MOST_ALIKE:
                warn(with_name)

    def give_the_rest(self) -> None:
        """Give one warning for each kind that was held back."""
        for alike in self._alike.values():
            if names := list(alike)[_MOST_ALIKE:]:
                more = len(names) - _MOST_NAMES
                listed = ", ".join(names[:_MOST_NAMES]) + f" and {more} more" * (more > 0)
                warn(
                    f"{listed}: the warning is the same as for other inputs, such as: "
                    f"{alike[names[0]]}"
                )
