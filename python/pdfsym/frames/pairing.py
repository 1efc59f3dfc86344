"""The one rule that gives each frame its PSF, mask, weight, stars and other bands.

1. Names come first. A file goes with the frames whose names have all the words that tell it from
   the other files of its kind, as tile7_psf goes with tile7, and psf_r with tile7_r.
2. If names do not settle it, files that were typed out one for each frame are taken in order.
3. Otherwise the headers must single out each frame's file.

Whatever decides, `check_belong` later refuses a pair whose headers contradict each other.
"""

import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pdfsym.io.errors import PathLike
from pdfsym.io.inputs import expand, split_member

from .identity import Identity

Names = PathLike | Sequence[PathLike]
_SUFFIXES = re.compile(
    r"(\.(fits?|fz|gz|bz2|xz|asdf|npy|h5|hdf5|e?csv|txt|cat|parquet|piff|psf))+$"
)


@dataclass(frozen=True)
class Listed:
    """Files by their absolute names, which mean the same to a worker elsewhere."""

    names: list[str]
    is_typed: bool
    """Whether the order is the user's own, and not that of a pattern's matches."""

    @classmethod
    def of(cls, given: Names) -> "Listed":
        """Take a name or a pattern, or a list of those."""
        typed = [os.fspath(x) for x in ([given] if isinstance(given, str | os.PathLike) else given)]
        names = expand(typed)
        return cls([str(Path(name).absolute()) for name in names], names == typed)


@dataclass(frozen=True)
class Slot:
    """A frame that may need a file."""

    name: str
    band: str = ""
    turn: int | None = None
    """The place of its file in a typed list, if the list's length allows order to tell."""


def one_for_each(frames: Listed, files: Listed, role: str) -> list[str]:
    """Return the file of each frame, where there are no bands."""
    is_in_order = frames.is_typed and len(files.names) == len(frames.names)
    slots = [Slot(name, turn=i if is_in_order else None) for i, name in enumerate(frames.names)]
    return list(map(str, paired(slots, files, role)))


def paired(
    slots: Sequence[Slot], files: Listed, role: str, ignored: Collection[str] = ()
) -> list[str | None]:
    """Return each frame's file. All the frames of a band may have none.

    The words that are `ignored` do not count in any name.
    """
    names = list(dict.fromkeys(files.names))
    if not names:
        raise ValueError(f"the list of {role} files is empty")
    if len(files.names) == 1 and files.is_typed:
        return [names[0]] * len(slots)
    of_slots, of_files = _words(slots, names, ignored)
    by_name = [None if i is None else names[i] for i in _by_words(of_slots, of_files)]
    if len(files.names) == 1 and not any(by_name):
        return [names[0]] * len(slots)
    turns = [slot.turn for slot in slots if slot.turn is not None and files.is_typed]
    in_order = [files.names[turn] for turn in turns]
    if _is_whole(slots, by_name) and set(in_order) <= set(by_name):
        return by_name
    if in_order:
        if len(names) == len(files.names):
            _check_numbers(slots, of_slots, in_order, dict(zip(names, of_files, strict=True)))
        return list(in_order)
    by_header = _by_headers(slots, names, role)
    if _is_whole(slots, by_header):
        return by_header
    lacking = next((s for s, name in zip(slots, by_name, strict=True) if not name), slots[0])
    raise ValueError(
        f"neither names nor headers say which {role} file goes with {lacking.name}. Name each "
        f"after its frame or band, or type out one {role} file or one for each frame, in order"
    )


def _is_whole(slots: Sequence[Slot], files: Sequence[str | None]) -> bool:
    having = {slot.band for slot, name in zip(slots, files, strict=True) if name}
    lacking = {slot.band for slot, name in zip(slots, files, strict=True) if not name}
    return bool(having) and not having & lacking


@dataclass(frozen=True)
class _Words:
    """The runs of letters and of digits in a path."""

    every: list[str]
    telling: Counter[str]
    """Those that not all the names of its list have."""

    @property
    def pairs(self) -> set[tuple[str, str]]:
        return set(itertools.pairwise(self.every))


def _words(
    slots: Sequence[Slot], names: Sequence[str], ignored: Collection[str]
) -> tuple[list[_Words], list[_Words]]:
    root = os.path.commonpath([Path(x).parent for x in (*(slot.name for slot in slots), *names)])
    dropped = {word for each in ignored for word in _split(each)}

    def of_list(paths: Sequence[str], bands: Sequence[str]) -> list[_Words]:
        lists = []
        for path, band in zip(paths, bands, strict=True):
            words = [word for word in _split(os.path.relpath(path, root)) if word not in dropped]
            lists.append(words + [word for word in _split(band) if word not in words])
        common = Counter(lists[0])
        for words in lists:
            common &= Counter(words)
        return [_Words(words, Counter(words) - common) for words in lists]

    of_slots = of_list([slot.name for slot in slots], [slot.band for slot in slots])
    if len(slots) == 1:
        of_slots = [replace(of_slots[0], telling=Counter(_split(Path(slots[0].name).name)))]
    return of_slots, of_list(names, [""] * len(names))


def _split(name: str) -> list[str]:
    """An HDU's number says nothing of what it holds, and 007 is 7."""
    path, member = split_member(name)
    text = _SUFFIXES.sub("", str(path).lower())
    text += "" if member is None or member.isdecimal() else f" {member.lower()}"
    return [word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", text)]


def _by_words(frames: list[_Words], files: list[_Words]) -> list[int | None]:
    """Return for each frame the one file that fits it best, and that fits no other frame better."""
    holders: dict[str, set[int]] = defaultdict(set)
    for index, frame in enumerate(frames):
        for word in frame.every:
            holders[word].add(index)
    offers: list[list[tuple[int, int]]] = [[] for _ in frames]
    for number, file in enumerate(files):
        needed = [holders[word] for word in file.telling] or [set(range(len(frames)))]
        fits = {i: _fit(frames[i], file) for i in set.intersection(*needed)}
        best = max(fits.values(), default=0)
        for index in (index for index, fit in fits.items() if fit == best > 0):
            offers[index].append((best, number))
    return list(map(_best, offers))


def _fit(frame: _Words, file: _Words) -> int:
    """A bare number that all the frames have, as in their folder's name, is no evidence."""
    if not file.telling <= Counter(frame.every):
        return 0
    by_chance = sum(word.isdecimal() for word in (file.telling - frame.telling).elements())
    telling, pairs = file.telling & frame.telling, frame.pairs & file.pairs
    if not file.telling:
        return sum(bool(set(pair) & set(frame.telling)) for pair in pairs)
    is_evidence = by_chance < file.telling.total() or any(set(p) & set(file.telling) for p in pairs)
    return is_evidence * (file.telling.total() + telling.total() + len(pairs))


def _best(offers: list[tuple[int, int]]) -> int | None:
    """Take (merit, file), and return the file if one is better than all others."""
    ranked = sorted(offers, reverse=True)
    is_clear = len(ranked) == 1 or (len(ranked) > 1 and ranked[0][0] > ranked[1][0])
    return ranked[0][1] if is_clear else None


def _check_numbers(
    slots: Sequence[Slot], words: list[_Words], files: list[str], of_files: dict[str, _Words]
) -> None:
    """Refuse tile4_psf for tile3, as a shell's pattern gives when one file is missing."""
    for slot, frame, name in zip(slots, words, files, strict=True):
        numbers = {label: x for label, x in of_files[name].pairs if x.isdecimal()}
        for label, number in frame.pairs - of_files[name].pairs:
            if (
                label.isalpha()
                and label in numbers
                and number.isdecimal()
                and number in frame.telling
            ):
                raise ValueError(
                    f"by its place in the list {name} would go with {slot.name}, but their names "
                    f"say {label} {numbers[label]} and {label} {number}"
                )


def _by_headers(slots: Sequence[Slot], names: Sequence[str], role: str) -> list[str | None]:
    """A file's band may also be in its name, and a frame's may have been named by the user."""
    files = [Identity.of(name).with_band(_SUFFIXES.sub("", Path(name).name)) for name in names]
    chosen = []
    for slot in slots:
        frame = Identity.of(slot.name).with_band(slot.band)
        verdicts = (file.compared(frame, role).values() for file in files)
        offers = [(len(said), i) for i, said in enumerate(verdicts) if said and not any(said)]
        chosen.append(_best(offers))
    return [None if i is None else names[i] for i in chosen]
