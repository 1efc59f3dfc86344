"""Checks of arguments, and the package's warning."""

import importlib
import inspect
import numbers
import re
import textwrap
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, TypeVar

import numpy as np
from astropy import units
from numpy.typing import NDArray

from pdfsym_options import Options, help_of

Array = NDArray[Any]
Floats = NDArray[np.float64]
Counts = NDArray[np.int64]
Returned = TypeVar("Returned")


_SPELLINGS = {
    "deg": "(decimal)?deg(ree)?s?|°",
    "rad": "rad(ian)?s?",
    "arcmin": "arcmin(ute)?s?|′",
    "arcsec": "arcsec(ond)?s?|″",
    "hourangle": "h|hrs?|hours?",
}


class PdfsymWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, in place of giving them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Gather them likewise, and also give each one at the end, even after an error."""
    try:
        with collected_warnings() as messages:
            yield messages
    finally:
        for message in dict.fromkeys(messages):
            warn(message)


@contextmanager
def reworded(change: Callable[[str], str]) -> Iterator[None]:
    """Change the words of the warnings and the ValueErrors of some work."""
    try:
        with collected_warnings() as messages:
            yield
    except ValueError as error:
        error.args = (change(str(error)),)
        raise
    finally:
        for message in map(change, messages):
            warn(message)


def warn(message: str) -> None:
    """Warn at the line of the user's code that called the package."""
    messages = _collected.get()
    if messages is not None:
        messages.append(message)
        return
    package = str(Path(__file__).parents[1])
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PdfsymWarning, stacklevel=level)


def with_options(function: Callable[..., Returned]) -> Callable[..., Returned]:
    """Have a function take the options of its groups as keywords, and show them in its help.

    A group is a keyword-only parameter whose type is one of `pdfsym_options`.
    """
    signature = inspect.signature(function)
    parameters = dict(signature.parameters)
    groups: dict[str, tuple[type, list[str]]] = {}
    helps: dict[str, str] = {}
    for name, parameter in signature.parameters.items():
        group = parameter.annotation
        if Options not in getattr(group, "__mro__", ()):
            continue
        del parameters[name]
        parameters |= inspect.signature(group).parameters
        of_group = help_of(group)
        helps |= of_group
        groups[name] = group, list(of_group)

    @wraps(function)
    def with_keywords(*arguments: Any, **keywords: Any) -> Returned:
        others = {name: value for name, value in keywords.items() if name not in helps}
        gathered = {
            name: group(**{option: keywords[option] for option in names if option in keywords})
            for name, (group, names) in groups.items()
        }
        return function(*arguments, **others, **gathered)

    shown = sorted(parameters.values(), key=lambda parameter: parameter.kind)
    vars(with_keywords)["__signature__"] = signature.replace(parameters=shown)
    with_keywords.__doc__ = _with_parameters(inspect.getdoc(function) or "", helps)
    return with_keywords


def _with_parameters(docstring: str, helps: dict[str, str]) -> str:
    entries = "".join(_parameter_entry(name, text) for name, text in helps.items())
    return docstring.replace("\n\nReturns\n", entries + "\n\nReturns\n", 1)


@cache
def _parameter_entry(name: str, text: str) -> str:
    return f"\n{name}\n{textwrap.indent(textwrap.fill(text, 92), '    ')}"


def optional_import(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}: install it, or pdfsym with the extra [{extra}] or [all]"
        ) from error


def real_array(name: str, value: Any) -> Array:
    """View `value` as an array of real numbers, keeping its mask and copying nothing."""
    try:
        value = _galsim_pixels(value)
        if hasattr(value, "unmasked"):  # astropy's Masked
            value = np.ma.masked_array(np.asarray(value.unmasked), np.asarray(value.mask))
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of real numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return np.ma.masked_array(array, value.mask) if np.ma.is_masked(value) else array


def _galsim_pixels(value: Any) -> Any:
    """Return the array of a galsim.Image, or of each in a list."""
    if isinstance(value, list | tuple) and value and is_galsim_image(value[0]):
        return [_galsim_pixels(each) for each in value]
    return value.array if is_galsim_image(value) else value


def is_galsim_image(value: Any) -> bool:
    """Say whether this is a galsim.Image, without importing GalSim."""
    return hasattr(value, "bounds") and hasattr(value, "array")


def filled(array: Array, dtype: Any = np.float64) -> Array:
    """Convert to a contiguous array of floats, with NaN for what is masked."""
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(dtype), np.nan)
    return np.asarray(array, dtype=dtype, order="C")


def finite_array(name: str, value: Any) -> Floats:
    """Convert a small argument to finite float64 numbers."""
    array = filled(real_array(name, value))
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN, infinite or masked values")
    return array


def known_unit(given: Any, like: str) -> Any:
    """Read a unit as people spell it. An hour is an angle where one is wanted."""
    word = re.sub(r"[\s._\[\]()-]", "", str(given).lower())
    for name, spellings in _SPELLINGS.items():
        if re.fullmatch(spellings, word) and units.Unit(like, parse_strict="silent").is_equivalent(
            name
        ):
            return units.Unit(name)
    return given


def in_unit(name: str, value: Any, unit: str) -> Any:
    """Convert a quantity or column that carries a unit; anything else is in `unit` already."""
    if isinstance(value, list | tuple) and any(hasattr(item, "unit") for item in value):
        return [in_unit(name, item, unit) for item in value]
    given_unit = getattr(value, "unit", None)
    if given_unit is None or given_unit == "":
        return value
    given_unit = known_unit(given_unit, unit)
    try:
        factor = given_unit.to(unit)
    except ValueError:
        advice = f". State the right one, as with columns={{'{name}': '{name}[rad]'}} (--columns)"
        message = f"{name} must be in {unit} or a like unit, not {given_unit}"
        raise ValueError(message + advice * (name in ("ra", "dec"))) from None
    plain = real_array(name, value)
    return plain if factor == 1 else plain * factor


def rising_edges(name: str, value: Any, least: int = 2, most_bins: float = np.inf) -> Floats:
    """Check a list of bin edges."""
    edges = finite_array(name, value)
    if edges.size - 1 > most_bins:
        raise ValueError(f"{name} make {edges.size - 1} bins, and the limit is {most_bins} bins")
    if edges.ndim != 1 or edges.size < least:
        raise ValueError(f"{name} must be a list of {least} or more edges, not shape {edges.shape}")
    if (np.diff(edges) <= 0).any():
        raise ValueError(f"{name} must rise strictly, but they are {edges}")
    return edges


def integer(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """Check a whole number against its limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be an integer, not {value!r}")
    if not least <= int(value) <= most:
        allowed = f"at least {least}" if most == np.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {allowed}, not {value}")
    return int(value)


def check_column_name(name: str, value: Any) -> None:
    """Refuse an argument that is neither None nor the name of a column."""
    if not isinstance(value, str | None):
        raise ValueError(f"{name} must be the name of a column, not a {type(value).__name__}")


def check_bins(bins: Any, most: int) -> int:
    """Check the number of bins of a PDF."""
    if integer("bins", bins, 2, most) % 2:
        raise ValueError(f"bins must be even, to lie symmetrically about zero; {bins} is odd")
    return int(bins)


def number(name: str, value: Any, least: float = -np.inf, most: float = np.inf) -> float:
    """Check a finite real number against its limits."""
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    if not least <= float(value) <= most:
        raise ValueError(f"{name} must be from {least:g} to {most:g}, not {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Check a finite number above zero."""
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return float(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Check that `value` is one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
