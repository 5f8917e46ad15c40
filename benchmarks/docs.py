"""`make docs`: redraw every figure and table in the README, the docs and the model cards.

A table stands between `<!-- table: NAME -->` and `<!-- end -->`. As arguments, the names of tables, runs or pages
redraw only those.
"""

import re
import shutil
from functools import cache
from pathlib import Path

from benchmarks import (  # noqa: F401 (they add tables)
    coded_links,
    heads,
    learned_hardware,
    learning,
    limits,
    one_antenna,
    paper,
    radars,
    radios,
    recordings,
    reviewer,
    runs,
    shaping,
    speed,
    streams,
    superimposed,
    system_models,
    tables,
    textbook,
)
from benchmarks.abbreviations import spelt_out
from otfs_torch.cli import shell
from otfs_torch.runtime import machine

FIGURES = {
    "paper_snr": ["ber_snr_qam4", "ber_snr_qam16"],
    "paper_pdr": ["ber_pdr_qam4", "ber_pdr_qam16", "papr_pdr_qam4"],
    "headline": ["ber_snr_qam16", "nmse_snr_qam16", "papr_ccdf_qam4"],
    "siso": ["ber_snr_qam16", "nmse_snr_qam16"],
    "stress": ["ber_scenario_qam16"],
    "throughput": ["throughput_snr_qam16", "papr_ccdf_qam16"],
}
_BLOCK = re.compile(r"<!-- table: (\w+) -->.*?<!-- end -->", re.DOTALL)


@cache
def markdown(name: str) -> str:
    """The named table, with its markers."""
    if name in speed.TABLES:
        header, lines, *_ = speed.TABLES[name]()
    else:
        header, *lines = tables.TABLES[name]()
    body = "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *lines])
    return f"<!-- table: {name} -->\n\n{body}\n\n<!-- end -->"


def main(names: list[str]) -> None:
    """Run what is missing, and rewrite the pages."""
    machine.quieten_lightning()
    Path("docs/figures").mkdir(exist_ok=True)
    for run, figures in FIGURES.items():
        for figure in figures if run in names or not names else ():
            shutil.copy(runs.folder(run) / "figures" / f"{figure}.png", f"docs/figures/{run}_{figure}.png")
    for page in [Path("README.md"), *sorted(Path("docs").glob("*.md")), *sorted(Path("models").glob("*.md"))]:
        text = page.read_text(encoding="utf-8")
        for name in _BLOCK.findall(text):
            if not names or {name, page.stem} & set(names):
                text = re.sub(rf"(?s)<!-- table: {name} -->.*?<!-- end -->", lambda _, name=name: markdown(name), text)
        page.write_text(spelt_out(text), encoding="utf-8")


if __name__ == "__main__":
    shell.run(main, None)
