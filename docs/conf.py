"""Sphinx settings. The reference has a page for each public name, made from its docstring."""

import inspect
import re
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature

import pymc_hsmm

project = "pymc_hsmm"
release = pymc_hsmm.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinxarg.ext"]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
smartquotes = False  # which would turn the dashes of a flag into one
highlight_language = "text"

html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_show_copyright = False
html_show_sourcelink = False
html_theme_options = {"navbar_center": []}
html_sidebars = {"**": ["contents"]}
templates_path = ["_templates"]


def _write_reference(app: Sphinx) -> None:
    folder = Path(app.srcdir) / "generated"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name in pymc_hsmm.__all__:
        kind = "class" if inspect.isclass(getattr(pymc_hsmm, name)) else "function"
        page = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: pymc_hsmm\n\n"
        (folder / f"{name}.rst").write_text(f"{page}.. auto{kind}:: {name}\n", encoding="utf-8")


def _link_reference(app: Sphinx, page: str, source: list[str]) -> None:
    """Link the table of names, which stays plain Markdown for a forge, to their pages."""
    if page == "reference/api":
        row = re.compile(r"^\| (`(\w+)[^`]*`)", re.MULTILINE)
        pages = "".join(f"/generated/{name}\n" for _, name in row.findall(source[0]))
        source[0] = row.sub(r"| [\1](../generated/\2.rst)", source[0])
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}```\n"


def _signature(app: Sphinx, what: str, name: str, thing: Any, *rest: Any) -> tuple[str, str] | None:
    """Show the arguments that a distribution or a step takes, which `__new__` hides."""
    if what != "class" or issubclass(thing, Exception):
        return None
    is_distribution = hasattr(thing, "dist")
    parameters = inspect.signature(thing.dist if is_distribution else thing.__init__).parameters
    shown = [x for x in parameters.values() if x.name != "self"]
    text = stringify_signature(inspect.Signature(shown), show_annotation=False)
    return f"(name, {text[1:]}" if is_distribution else text, ""


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_reference)
    app.connect("source-read", _link_reference)
    app.connect("autodoc-process-signature", _signature, priority=400)
