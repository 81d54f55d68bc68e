"""Sphinx's settings for `make docs`.

The pages are plain Markdown, so that a git host shows them too. What only the site has, its
navigation and the gallery's code, is added here as a page is read.
"""

import gc
import re
import sys
from pathlib import Path

from sphinx.util import logging

from dtam_torch import __version__

DOCS = Path(__file__).parent
# With torch loaded, each full collection takes a tenth of a second.
gc.set_threshold(50_000, 20, 100)

project = "dtam-torch"
release = __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
]
highlight_language = "none"
myst_heading_anchors = 4

default_role = "py:obj"  # Docstrings mark code as Markdown does, and a public name is a link.
add_module_names = False
autodoc_member_order = "bysource"
python_maximum_signature_line_length = 80
python_use_unqualified_type_names = True
autodoc_mock_imports = ["deepinv"]  # It is optional, and slow to import.
napoleon_use_ivar = True
strip_signature_backslash = True  # Keeps the underscore of `coef_`.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".gp, .go"  # Prompts and output.


def toctree(text, *options):
    """A directive that puts the pages in the first column of the tables of `text` in the menu."""
    pages = re.findall(r"^\| \[(.+?)\]\((.+?)\)", text, re.MULTILINE)
    entries = [f"{title.replace('`', '')} <{page}>" for title, page in pages]
    return "\n".join(["", "```{toctree}", ":hidden:", *options, "", *entries, "```", ""])


def add_site_parts(app, page, source):
    if page == "index":
        for section in source[0].split("\n## ")[1:]:
            source[0] += toctree(section, f":caption: {section.splitlines()[0]}")
    elif page == "reference/api":
        source[0] += toctree(source[0])
    elif page == "guides/gallery":
        source[0] = re.sub(
            r"^Code: \[.+\]\((.+)\)$",
            r"\g<0>\n\n```{literalinclude} \1\n:language: python\n```",
            source[0],
            flags=re.MULTILINE,
        )


def check_nothing_is_left_out(app, env):
    """Warn of an exported name that the reference lacks, or an example that the gallery does."""
    warn, python = logging.getLogger(__name__).warning, env.get_domain("py")
    for module in python.modules:
        for name in sys.modules[module].__all__:
            if f"{module}.{name}" not in python.objects and not name.startswith("_"):
                warn(f"{module}.{name} is exported, but is not in docs/reference/")
    gallery = (DOCS / "guides/gallery.md").read_text(encoding="utf-8")
    for script in (DOCS.parent / "examples").glob("*.py"):
        if f"(../../examples/{script.name})" not in gallery:
            warn(f"examples/{script.name} is not in docs/guides/gallery.md")


def setup(app):
    app.connect("source-read", add_site_parts)
    app.connect("env-check-consistency", check_nothing_is_left_out)
