"""Imports follow the table of layers in docs/contributing.md."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "python/pdfsym"
ROWS = re.findall(
    r"^\| \w+ \| (`.*`) \|", (ROOT / "docs/contributing.md").read_text(), re.MULTILINE
)
LAYERS = {"_core": 0} | {name: i for i, row in enumerate(ROWS) for name in re.findall(r"\w+", row)}


def imported(path):
    """Yield the top-level modules of the package that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level == len(path.relative_to(PACKAGE).parts):
            yield from [node.module.split(".")[0]] if node.module else (n.name for n in node.names)


@pytest.mark.parametrize(
    "top", [p for p in PACKAGE.glob("[a-z]*") if p.name != "py.typed"], ids=lambda p: p.stem
)
def test_a_module_imports_from_no_later_layer(top):
    files = list(top.glob("*.py")) if top.is_dir() else [top]
    assert [m for path in files for m in imported(path) if LAYERS[m] > LAYERS[top.stem]] == []
    assert top.stem in LAYERS
