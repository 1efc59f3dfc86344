"""Tables as the archives serve them: VOTable, IPAC, CDS or MRT, and SExtractor's, through
astropy.
"""

import io
import re
import warnings
from pathlib import Path

import numpy as np
from astropy.io import votable
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from .errors import damaged

_SEXTRACTOR = re.compile(r"#\s+1\s+[A-Z_]\w*\b.*\n#\s+\d+\s+[A-Z_]")
_IPAC = re.compile(r"(\\.*\n|\s*\n)*(\|.*\|[ \t]*\n){1,4}([^|]*\Z|[^|\n]*\w[^|\n]*\n)")
_EXAMINED = 1 << 18


def read_table(text: str, path: Path, member: str | None, verify: bool) -> Table | None:
    """Read text in one of these formats; None if it is in none."""
    start, lines, readme = text[:_EXAMINED], text.strip("\n").split("\n"), path.with_name("ReadMe")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        if start.lstrip().startswith("<") and "<VOTABLE" in start:
            return _read_votable(text, member, verify)
        if "Byte-by-byte Description of file" in start:
            return Table.read(lines, format="ascii.cds")
        if _SEXTRACTOR.match(start.lstrip()):
            return Table.read(lines, format="ascii.sextractor")
        if _IPAC.match(start):
            return Table.read(lines, format="ascii.ipac")
        if readme.is_file() and re.search(
            rf"Byte-by-byte Description of file:.*\b{re.escape(path.name)}\b",
            readme.read_text(errors="replace"),
        ):
            return Table.read(path, format="ascii.cds", readme=str(readme))
    return None


def _read_votable(text: str, member: str | None, verify: bool) -> Table:
    # The text has been decoded, so its declaration of an encoding no longer holds.
    plain = re.sub(r"^\s*<\?xml.*?\?>", "", text, count=1).encode()
    whole = votable.parse(
        io.BytesIO(b'<?xml version="1.0" encoding="utf-8"?>' + plain), verify="ignore"
    )
    for info in whole.iter_info():
        if info.name == "QUERY_STATUS" and info.value == "ERROR":
            raise ValueError(f"it holds the archive's error: {info.content}")
        if info.name == "QUERY_STATUS" and info.value == "OVERFLOW" and verify:
            raise damaged("its archive cut it short at a limit on the rows of the query")
    tables = [
        t for i, t in enumerate(whole.iter_tables()) if member in (None, str(i), t.name, t.ID)
    ]
    if len(tables) != 1:
        raise ValueError(f"it holds {len(tables)} such tables: name one, as in file.vot[0]")
    table = tables[0].to_table(use_names_over_ids=True)
    for name in table.colnames:
        if table[name].dtype == object and all(
            isinstance(x, str) for x in np.ma.getdata(table[name])
        ):
            table[name] = table[name].astype(str)
    return table
