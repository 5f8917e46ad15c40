"""`report.html`: one file that needs no network and runs no script."""

import base64
from collections.abc import Mapping, Sequence
from html import escape

from otfs_torch.report.chart import BOUND_STYLE, Style
from otfs_torch.report.text import TextTable

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 1400px; margin: 2em auto; padding: 0 1.5em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25em .8em; text-align: right; white-space: nowrap; border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left }
i { display: inline-block; width: .8em; height: .8em; border-radius: 50%; margin-right: .5em }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr)); gap: 1.5em }
figure { margin: 0 } img { width: 100%; max-width: 460px }
.setup { max-width: 60em } .warnings { color: #8a4b00 }
figcaption, .note { white-space: pre-line; color: #666; font-size: 13px }
.beside { display: flex; flex-wrap: wrap; gap: 1.5em; align-items: start }
.beside > div { flex: 1 1 min-content; max-width: 100% }
.beside figure { flex: 0 1 400px } dt { font-weight: 600; margin-top: .6em }
pre { background: #f6f6f6; padding: 1em; overflow-x: auto }
"""


def page(
    leaderboard: TextTable,
    results: TextTable,
    pictures: Mapping[str, bytes],
    styles: Mapping[str, Style],
    config: str,
    warnings: Sequence[str] = (),
    same_frames: bool = True,
    setup: Sequence[str] = (),
) -> str:
    """The report, from PNG `pictures` by name. The one named `frame` gets a section of its own."""
    charts = "".join(html_figure(name, png) for name, png in pictures.items() if name != "frame")
    frame = f"<h2>One frame</h2>{html_figure('frame', pictures['frame'])}" if "frame" in pictures else ""
    items = "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
    warned = f'<h2>Warnings</h2><ul class="warnings">{items}</ul>' if items else ""
    fairness = (
        "All methods saw the same bits, channels and noise."
        if same_frames
        else "These rows come from runs with different seeds or devices, so their frames differ."
    )
    opening = "<h2>Set-up</h2>" * bool(setup) + "".join(f'<p class="setup">{escape(text)}</p>' for text in setup)
    body = f"""{opening}{warned}
<h2>Leaderboard</h2>
{html_table(leaderboard, styles)}
<h2>Curves</h2>
<p class="note">Bars and bands are 95% intervals over frames. {fairness}</p>
<div class="figures">{charts}</div>
{frame}
<h2>Every point</h2>
{html_table(results, styles)}
<h2>The config that repeats this run</h2>
<pre>{escape(config)}</pre>
"""
    return document("otfs-torch report", body)


def in_notebook(tables: Sequence[TextTable], styles: Mapping[str, Style]) -> str:
    """Tables under their titles, with a style that touches nothing around them."""
    # Headings and remarks may wrap, since a notebook's column is narrow.
    cells = ".otfs th, .otfs td { padding: .1em .4em; text-align: right } .otfs .note { white-space: pre-line }"
    cells += " .otfs td:not(:last-child) { white-space: nowrap }"
    style = f"<style>{cells} .otfs {{ font-size: 90% }} .otfs .scroll {{ overflow-x: auto }}</style>"
    shown = "".join(f"<b>{escape(table.title)}</b>{html_table(table, styles)}" for table in tables)
    return f'{style}<div class="otfs">{shown}</div>'


def document(title: str, body: str) -> str:
    """A whole page."""
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(title)}</title>
<style>{_CSS}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{body}
</body>
</html>
"""


def html_figure(name: str, png: bytes) -> str:
    """A picture inside the page, with the name of its PDF."""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    caption = f"<figcaption>figures/{escape(name)}.pdf</figcaption>"
    return f'<figure><img alt="{escape(name)}" src="{source}">{caption}</figure>\n'


def html_table(table: TextTable, styles: Mapping[str, Style]) -> str:
    """The table, with each method's colour, and its note."""
    head = "".join(f"<th>{escape(name)}</th>" for name in table.header)
    body = "\n".join(
        f'<tr><td><i style="background:{styles.get(method, BOUND_STYLE).colour}"></i>{escape(method)}</td>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in cells)
        + "</tr>"
        for method, *cells in table.rows
    )
    return f'<div class="scroll"><table><tr>{head}</tr>\n{body}</table></div><p class="note">{escape(table.note)}</p>'
