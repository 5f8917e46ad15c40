"""HTML from the templates beside this file. A page is one file that needs no network and runs no script."""

import base64
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import jinja2

from otfs_torch.benchmark.report.chart import Style
from otfs_torch.benchmark.report.text import TextTable


def render(template: str, **content: Any) -> str:
    """All text in the `content` is escaped, since some is a user's or a recording's."""
    return _templates().get_template(f"{template}.html").render(content)


def in_notebook(tables: Sequence[TextTable], styles: Mapping[str, Style]) -> str:
    """Tables under their titles, with a style that touches nothing around them."""
    return render("notebook", tables=tables, styles=styles)


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("otfs_torch.benchmark.report")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    templates.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return templates
