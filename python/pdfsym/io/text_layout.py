"""The delimiter and the header of a table that a person or a spreadsheet saved."""

import csv
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

from pdfsym._base.checks import known_unit, warn

_COMMENT_MARKS = ("#", "%", "//", "!")
_DELIMITERS = ("\t", ";", "|", ",", " ")
_LINES_EXAMINED = 60
_ERROR_CELL = re.compile(r'\s*"?#(N/A|[A-Z][A-Z/0]+[!?])')  # a spreadsheet's, such as #DIV/0!
_DECIMAL = r"[-+−]?(\d[\d.,]*|[.,]\d+)([eEdD]?[-+−]?\d+)?|[-+]?(nan|inf)"
_SEXAGESIMAL = r"[-+−]?\d+[:hd° ]\s*\d[\d.:ms′″'\" ]*"
_NUMBER = re.compile(f"{_DECIMAL}|{_SEXAGESIMAL}", re.IGNORECASE)
_FAMILIAR = {"g1", "g2", "n", "u", "v", "de", "h1", "h2", "ra", "dec", "x", "y", "z", "flags"}
_FAMILIAR |= {"raj2000", "dej2000", "_raj2000", "_dej2000", "ra_icrs", "de_icrs"}


@dataclass(frozen=True)
class Layout:
    """A table's column names, and its rows as text."""

    delimiter: str
    """A space stands for any run of blanks."""
    names: list[str]
    rows: list[str]
    line_numbers: list[int]
    units: list[Any] | None = None
    """Of each column that holds angles, if a line under the header states them."""


def split(line: str, delimiter: str) -> list[str]:
    """Cut a line into trimmed fields."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def find_layout(lines: list[str]) -> Layout:
    """Find the header and the rows among comments, titles, rules and blank lines."""
    kept = [(i + 1, line) for i, line in enumerate(lines) if line.strip(' \t\xa0,;|"-=+:')]
    plain = [(number, line) for number, line in kept if not _is_comment(line)]
    best = None
    for delimiter in _DELIMITERS:
        candidate = _find_header(kept, plain[:_LINES_EXAMINED], delimiter)
        if candidate is not None and (best is None or candidate[0] > best[0]):
            best = (*candidate, delimiter)
    if best is None:
        raise ValueError("no line names the columns, or none has as many fields as the rows below")
    _, header_number, header, first_row, delimiter = best
    names, stated = _names(header, delimiter), None
    for number, line in kept[: 2 * _LINES_EXAMINED]:
        if header_number < number < first_row:
            cells = _names(line, delimiter)
            angles = [known_unit(cell, "deg") for cell in cells]
            if len(cells) == len(names) and not all(isinstance(angle, str) for angle in angles):
                stated = [None if isinstance(angle, str) else angle for angle in angles]
            elif not _is_comment(line):
                warn(f"line {number}, between the header and the rows, was skipped: {line[:40]!r}")
    rows = [(number, line) for number, line in plain if number >= first_row and line != header]
    cleaned = [line.replace("\t", " ").strip() if delimiter == " " else line for _, line in rows]
    return Layout(delimiter, names, cleaned, [number for number, _ in rows], stated)


def _find_header(
    lines: list[tuple[int, str]], sample: list[tuple[int, str]], delimiter: str
) -> tuple[tuple[int, ...], int, str, float] | None:
    """Return the best header's merit, line number and text, and the first row's line number."""
    fields = [(number, split(line, delimiter)) for number, line in sample]
    numeric = [(n, len(f)) for n, f in fields if any(map(_NUMBER.fullmatch, f))]
    if not numeric and len(fields) > 1:
        return None
    widths = Counter(width for _, width in numeric)
    common = {width for width, count in widths.items() if 2 * count >= max(widths.values())}
    last_row = numeric[-1][0] if numeric else float("inf")
    best = None
    for number, line in itertools.takewhile(lambda item: item[0] < last_row, lines):
        if len(line) > csv.field_size_limit() and _is_comment(line):  # the settings of a long run
            continue
        names = _names(line, delimiter)
        if 1 < len(names) in (common or {len(names)}) and not any(map(_NUMBER.fullmatch, names)):
            familiar = len(_FAMILIAR & {name.lower() for name in names})
            rows_above = sum(row < number and width == len(names) for row, width in numeric)
            merit = (familiar, -rows_above, not _is_comment(line), len(set(names) - {""}), number)
            if best is None or merit > best[0]:
                best = (merit, number, line)
    if best is None:
        return None
    return (*best, min((number for number, _ in numeric if number > best[1]), default=last_row))


def _names(line: str, delimiter: str) -> list[str]:
    """A comment may list the names with commas, above rows that have none."""
    line = _uncommented(line)
    return split(
        line.replace(",", " ") if delimiter == " " and '"' not in line else line, delimiter
    )


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(_COMMENT_MARKS) and not _ERROR_CELL.match(line)


def _uncommented(line: str) -> str:
    return line.lstrip(" #%/!") if _is_comment(line) else line
