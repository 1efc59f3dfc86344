"""Piff's files, read without running anything that they hold.

Piff evaluates some of a file's text as Python, and unpickles its WCS. So a file is first checked to
hold only what Piff itself writes: plain values, a few constructors, and objects of known classes.
"""

import ast
import base64
import copyreg
import importlib
import io
import itertools
import pickle
import re
from pathlib import Path
from typing import Any

import numpy as np

from pdfsym._base.checks import optional_import

# Nothing can be called without brackets. GalSim would evaluate what starts with $ or @.
_PLAIN = re.compile(r"[\w\s.,/+*=~%-]*", re.ASCII)
_CONSTRUCTORS = re.compile(
    r"(galsim\.|np\.|numpy\.|coord\.)?(array|float64|int64|str_|Angle|GSParams|PositionD|Shear"
    r"|Lanczos|Linear|Cubic|Quintic|Nearest|Delta|SincInterpolant"
    r"|Gaussian|Kolmogorov|Moffat|VonKarman|Airy|Sersic|Exponential|Spergel|Box|Pixel|TopHat"
    r"|DeltaFunction|Transform|Sum|Add|Convolve|Convolution"
    r"|RBF|Matern|RationalQuadratic|ExpSineSquared|DotProduct|ConstantKernel|WhiteKernel"
    r"|AnisotropicRBF|AnisotropicVonKarman)"
)
_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Attribute, ast.Load, ast.keyword, ast.Tuple, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop),
)
# What a pickle may call. Of the classes below, it may only make objects and set their attributes.
_BUILDERS = re.compile(
    r"numpy\.(_?core\.(multiarray\.(_reconstruct|scalar)|numeric\._frombuffer)|dtype)"
    r"|(builtins|__builtin__)\.(complex|list|dict|set|slice)|collections\.(OrderedDict|defaultdict)"
    r"|_codecs\.encode|astropy\.units\.core\._recreate_irreducible_unit|galsim\._galsim\.Position[DI]"
)
_CLASSES = {
    "wcs": re.compile(
        r"numpy\.(ndarray|record|.*\.chararray)|coord\.\w+\.\w+|scipy\.interpolate\.\w+\.\w+Spline"
        r"|galsim\.(wcs\.(?!\w+Function)\w+|fitswcs\.(GSFits|Astropy|PyAst)WCS|fits\.FitsHeader)"
        r"|galsim\.(position|shear)\.\w+|astropy\.(io\.fits\.(card|header|column|fitsrec))\.\w+"
        r"|astropy\.(coordinates|units)\.[\w.]+|astropy\.utils\.compat\.numpycompat\.chararray"
        r"|pixmappy\.\w+\.(?!PixelMapCollection$|DESMaps$)\w+"  # those two read YAML unsafely
    ),
    "bandpass": re.compile(r"numpy\.ndarray|galsim\.(bandpass\.Bandpass|table\.LookupTable)"),
}


def read_piff(path: Path) -> Any:
    """Return Piff's own object for a model."""
    piff = optional_import("piff", "piff")
    # Piff reads with fitsio, so the check sees just what it will.
    with optional_import("fitsio", "piff").FITS(str(path)) as hdus:
        for hdu in (hdu for hdu in hdus if hdu.get_exttype() != "IMAGE_HDU"):
            rows = hdu.read()
            texts = [rows[name] for name in rows.dtype.names if rows[name].dtype.kind in "SUO"]
            for text in (hdu.read_header().get("PARAMS_LENS"), *itertools.chain(*texts)):
                for word in np.ravel(text).astype(str).tolist():
                    if not _is_harmless(word):
                        raise _refusal(f"the expression {word[:60]!r}")
            for kind in _CLASSES:
                _check_pickles(rows, kind)
    return piff.read(str(path))


def _refusal(what: str) -> ValueError:
    return ValueError(
        f"it holds {what}, which Piff would run as code. If you trust the file, load it with "
        "piff.read in Python, and give that as the PSF"
    )


def _is_harmless(text: str) -> bool:
    if _PLAIN.fullmatch(text):
        return True
    try:
        return all(map(_is_harmless_node, ast.walk(ast.parse(text.strip(), mode="eval"))))
    except (SyntaxError, ValueError, RecursionError):
        return False


def _is_harmless_node(node: ast.AST) -> bool:
    match node:
        case ast.Call():
            return bool(_CONSTRUCTORS.fullmatch(ast.unparse(node.func)))
        case ast.Constant():
            return bool(_PLAIN.fullmatch(str(node.value)))
        case ast.Dict():  # GalSim takes one with a type as a value to generate
            return all(isinstance(key, ast.Constant) and key.value != "type" for key in node.keys)
    return isinstance(node, _SYNTAX)


def _check_pickles(rows: Any, kind: str) -> None:
    """Each row's pickle is in base 64, cut into numbered columns."""
    numbered = (f"{kind}_str_{index:04d}" for index in itertools.count())
    names = list(itertools.takewhile(rows.dtype.names.__contains__, numbered))
    for pieces in zip(*(rows[name] for name in names), strict=True):
        # Piff tries both encodings, for the files of Python 2.
        for encoding in ("bytes", "latin1"):
            rehearsal = _Rehearsal(base64.b64decode(b"".join(pieces)), kind, encoding)
            rehearsal.load()
            for state in rehearsal.bandpasses:
                _check_bandpass(state)


class _Rehearsal(pickle.Unpickler):
    """Goes through a pickle with stand-ins that do nothing, in place of all that it names."""

    def __init__(self, data: bytes, kind: str, encoding: str) -> None:
        super().__init__(io.BytesIO(data), encoding=encoding)
        self._classes = _CLASSES[kind]
        self.bandpasses: list[Any] = []

    def find_class(self, module: str, name: str) -> Any:
        whole = f"{module}.{name}"
        if re.fullmatch(r"copy_?reg\._reconstructor", whole):
            return copyreg._reconstructor  # type: ignore[attr-defined]
        if re.fullmatch(r"(builtins|__builtin__)\.object", whole):
            return object
        is_builder = bool(_BUILDERS.fullmatch(whole))
        if not (is_builder or (self._classes.fullmatch(whole) and _is_own_class(module, name))):
            raise _refusal(f"a pickle that names {whole[:60]}")
        states = self.bandpasses if name == "Bandpass" else None
        return type(name, (_StandIn,), {"may_be_called": is_builder, "states": states})


def _is_own_class(module: str, name: str) -> bool:
    """A module also has the names that it imports from elsewhere."""
    found = getattr(importlib.import_module(module), name, None)
    return isinstance(found, type) and found.__module__.split(".")[0] == module.split(".")[0]


class _StandIn:
    may_be_called = False
    states: list[Any] | None = None
    """Where a bandpass leaves its attributes, which the rest of the pickle could still change."""

    def __new__(cls, *_: Any) -> Any:
        return object.__new__(cls)

    def __init__(self, *_: Any) -> None:
        if not self.may_be_called:
            raise _refusal(f"a pickle that calls {type(self).__name__}")

    def __setstate__(self, state: Any) -> None:
        if self.states is not None:
            _check_bandpass(state)
            self.states.append(state)

    def __setitem__(self, *_: Any) -> None:
        pass

    append = extend = __setitem__


def _check_bandpass(state: Any) -> None:
    """GalSim evaluates a throughput that is text."""
    is_plain = type(state) is dict and all(type(key) is str for key in state)
    throughput = state.get("_orig_tp") if is_plain else None
    is_table = type(throughput).__name__ == "LookupTable"
    if not (is_table or (isinstance(throughput, str) and _is_harmless(throughput))):
        raise _refusal("a bandpass that is not a table")
