"""Sphinx's settings. The site holds the README and the pages that it lists under "The manual"."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project = html_title = "aisle"
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # it would turn a command's -- into a dash
html_theme = "furo"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
html_search_scorer = str(Path(__file__).with_name("scorer.js"))


def add_contents(app: Any, page: str, source: list[str]) -> None:
    """The sidebar follows the README, so that no page needs syntax that only Sphinx reads."""
    if page == root_doc:
        for part in source[0].partition("## The manual")[2].split("### ")[1:]:
            caption = part.partition("\n")[0]
            pages = "\n".join(re.findall(r"^- \[.*?\]\((.*?)\)", part, re.MULTILINE))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def write_formula(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no network."""
    mathml = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    # Chromium leaves no space after a function's name, as in log p.
    writer.body.append(mathml.replace("<mo>&Apply", '<mo rspace="0.17em">&Apply'))
    raise nodes.SkipNode


def add_index(app: Any, error: Exception | None) -> None:
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
