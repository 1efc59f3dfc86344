"""Roman's images, which are ASDF files."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pdfsym._base.checks import optional_import

MAGIC = b"#ASDF"


def is_asdf(path: Path) -> bool:
    """Say whether a file is ASDF, by its first bytes."""
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def read_roman(path: Path) -> dict[str, Any]:
    """Return an image's data, err, dq, wcs, band and exposure, with None for those it lacks."""
    asdf = optional_import("asdf", "roman")
    optional_import("gwcs", "roman")
    with warnings.catch_warnings():
        # Roman's own tags need no reader of their own: what they mark are plain mappings.
        warnings.simplefilter("ignore", asdf.exceptions.AsdfWarning)
        try:
            with asdf.open(path, memmap=False) as file:
                return _parts(file.tree)
        except (ValueError, OSError):
            raise
        except Exception as error:  # asdf lets the errors of its parsers through
            raise ValueError(f"it is not a whole ASDF file ({str(error)[:200]})") from None


def _parts(tree: Mapping[str, Any]) -> dict[str, Any]:
    if "data" not in (image := tree.get("roman", {})):
        raise ValueError("it is an ASDF file, but holds no Roman image under roman.data")
    found = {key: np.array(image[key]) if key in image else None for key in ("data", "err", "dq")}
    if len(image["data"].shape) != 2:
        raise ValueError("it holds a ramp of reads, and not a calibrated image or a mosaic")
    meta = image.get("meta", {})
    exposure = str(meta.get("observation", {}).get("observation_id") or "").strip("?")
    band = meta.get("instrument", {}).get("optical_element")
    return found | {
        "wcs": meta.get("wcs"),
        "band": band and str(band),
        "exposure": exposure or None,
    }
