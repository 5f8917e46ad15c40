"""Every example in the docs runs, cut down to a few frames and steps."""

import importlib
import inspect
import pkgutil
import re
import shlex

import pytest

import otfs_torch as otfs
from benchmarks import docs
from benchmarks.abbreviations import spelt_out
from otfs_torch.benchmark.api import with_config
from otfs_torch.benchmark.evaluation import sweep
from otfs_torch.benchmark.planning.plan import Plan
from otfs_torch.cli import evaluate as evaluate_command
from otfs_torch.cli import train, train_options
from tests.reference import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "models").glob("*.md"))]
NAMES_TO_MEASURE = {*docs.tables.TABLES, *(page.stem for page in PAGES)}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|untrained)")
BRIEF = "--trainer.max_steps 1 --data.batch_size 1 --data.validation_batches 1"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@each_page
def test_examples_run(page, workdir, monkeypatch):
    monkeypatch.setattr(sweep, "write_outputs", lambda *_: None)
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    for line in "".join(blocks(page, "bash")).splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "make":
            assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
        elif program == "python" and words[0] == "-m":
            assert importlib.import_module(words[1]) and set(words[2:]) <= NAMES_TO_MEASURE
        elif program == "python" and {"--devices", "--suite"} & set(words):  # tests of their own run these
            assert {"eval.py": evaluate_command, "train.py": train_options}[words[0]].parse(words[1:])
        elif program == "python" and words[0] == "train.py":
            train.main(words[1:] + BRIEF.split())
        elif program == "python":
            if "--config" in words:  # all its points must be valid, and one method shows that they run
                assert Plan(with_config({}, words[words.index("--config") + 1])).points
            one_point = ["--snr", "0", "--methods", "no_pilot"] * ("--config" in words)
            evaluate_command.main(
                words[1:] + one_point + ["--frames", "1"] * (not {"--capture", "--from"} & set(words))
            )


@each_page
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text(encoding="utf-8")
    assert "-->\n<!-- end" not in text
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_documented_files_load(workdir):
    page = ROOT / "docs" / "files.md"
    (workdir / "mine.yaml").write_text(blocks(page, "yaml")[0], encoding="utf-8")
    (workdir / "paths.csv").write_text(blocks(page, "csv")[0], encoding="utf-8")
    assert otfs.load_scenario("mine.yaml").to_mapping().keys() == otfs.load_scenario().to_mapping().keys()
    assert otfs.load_scenario(channel={"kind": "file", "path": "paths.csv"}).channel.size == 2


def test_every_export_is_documented():
    text, reference = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("extending.md", "api.rst"))
    assert [name for name in otfs.__all__ if f"otfs_torch.{name}\n" not in reference] == []
    assert [name for name in otfs.__all__ if f"`{name}`" not in text] == []


def test_the_reference_names_one_thing_in_each_entry():
    """Sphinx takes all names of an entry but the last for its type."""
    reference = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    for name in re.findall(r":: (otfs_torch\S+)", reference):
        assert not re.findall(r"(?m)^ +\w+(?:, \w+)+: .*", inspect.getdoc(pkgutil.resolve_name(name)) or ""), name


def test_every_page_spells_out_its_abbreviations():
    """If this fails, run `python -m benchmarks.docs none`."""
    assert spelt_out("The BER of least squares (LS), and `SNR`.\n").endswith("<sub>BER: bit error rate.</sub>\n")
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("models/*.md")):
        text = page.read_text(encoding="utf-8")
        assert spelt_out(text) == text, page.name


def test_the_papers_steps_name_functions_and_tests_that_exist():
    steps = re.findall(r"\| (`.*`) \| `(.*)::(.*)` \|", (ROOT / "docs" / "paper.md").read_text(encoding="utf-8"))
    assert len(steps) > 5
    for functions, file, test in steps:
        assert all(pkgutil.resolve_name(f"otfs_torch.{name}") for name in re.findall(r"`(.*?)`", functions))
        assert f"def {test}(" in (ROOT / "tests" / file).read_text(encoding="utf-8")
