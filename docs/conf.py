"""Settings of the manual, for Sphinx."""

import re
import sys
from pathlib import Path
from typing import Any

import pdfsym

sys.path.insert(0, str(Path(__file__).parent))

project, release = "pdfsym", pdfsym.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
myst_enable_extensions, myst_heading_anchors = ["deflist", "dollarmath"], 3
html_theme, html_show_copyright = "furo", False
default_role, smartquotes = "code", False
autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_rtype = False


def _as_written(
    _app: Any, _what: str, _name: str, _thing: Any, _options: Any, lines: list[str]
) -> None:
    """Docstrings hold plain formulae, whose bars, stars and underscores are no markup."""
    for i, line in enumerate(lines):
        if line.strip() == "Examples":
            return
        lines[i] = re.sub(r"`[^`]*`|([|*]|_\b)", lambda m: f"\\{m[1]}" if m[1] else m[0], line)


def setup(app: Any) -> None:
    """Escape docstrings before they are parsed."""
    app.connect("autodoc-process-docstring", _as_written, priority=100)
