"""The HTML page that holds a report's sections."""

import html
import os
import warnings
from collections.abc import Iterator

from lrbayes._core.files import check_destination, replacing

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
p, li { overflow-wrap: anywhere }
div { overflow: auto; max-height: 34rem; margin: 1rem 0 }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e5e5e5 }
tbody th { text-align: left; font-weight: 500 }
img { max-width: 100%; height: auto; display: block }
.status { padding: .6rem 1rem; border-left: 5px solid #0072B2; background: #f1f5f8 }
.doubt { border-color: #D55E00; background: #fdf2ea }
"""
_HEAD = (
    '<meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width">'
    "<title>Missing-data report</title>"
    f"<style>{_STYLE}</style>"
)


def heading(text: str) -> str:
    """A section's heading, escaped."""
    return f"<h2>{html.escape(text)}</h2>"


def paragraph(text: str, style: str = "") -> str:
    """A paragraph, escaped."""
    return f'<p class="{style}">{html.escape(text)}</p>'


def _warnings_section(caught: list[warnings.WarningMessage]) -> str:
    """Each of our own warnings, once. What a notebook would have shown belongs on the page."""
    ours = [str(warning.message) for warning in caught if warning.category.__module__.startswith("lrbayes")]
    if not ours:
        return ""
    paragraphs = [paragraph(message, "status doubt") for message in dict.fromkeys(ours)]
    return heading("Warnings") + "".join(paragraphs)


def write_page(pieces: Iterator[str], path: str | os.PathLike[str]) -> None:
    """Write a page, whole or not at all. Its pieces are made only once the path has been checked."""
    check_destination(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        body = "\n".join(["<h1>Missing-data report</h1>", *pieces])
    body += _warnings_section(caught)
    page = f'<!doctype html>\n<html lang="en"><head>{_HEAD}</head>\n<body>{body}</body></html>\n'
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
