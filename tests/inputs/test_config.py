from pathlib import Path

import pytest

import otfs_torch as otfs
from otfs_torch.cli.evaluate import parse
from otfs_torch.cli.shell import join_negative_values
from otfs_torch.inputs.files import file_name, replacing

CLEAN = "methods: [cross_mf]\nqam: [4, 16]\nsnr: [-10, -5, 0, 5, 10]\ntarget_ber: 0.000005\ndoa: known\n"


def read(content):
    Path("run.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return parse(["--config", "run.yaml"])


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("# Köln\n" + CLEAN).replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace("0.000005", "5e-6"),
        CLEAN.replace("[-10, -5, 0, 5, 10]", "-10:5:10"),
        CLEAN.replace("[-10, -5, 0, 5, 10]", "−10 dB, −5:5:10"),
        CLEAN.replace("[4, 16]", "QPSK, 16QAM"),
        CLEAN.replace("doa: known", "DoA:\tKnown").replace("target_ber", "target-ber"),
    ],
)
def test_a_config_as_people_type_it(workdir, saved):
    assert read(saved) == read(CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("snr: 0:10", "ambiguous"),
        ("snr: 0:10:2", "does not lead to its stop"),
        ("snr: 0:1e-9:10", "limit of 1,000 points"),
        ("snr: 0\nSNR: 5", "given twice"),
        ("frames: 1,000", "ambiguous"),
        ("frame: 10", "did you mean 'frames'"),
        ("snr: [0", "line 1"),
        ("scenario:\n\tantennas: 4\n  cp_us: 6", "not tabs"),
        (" ", "is empty"),
        ("seed: !!python/name:os.system", "not supported"),
        ("snr: " + "[" * 5000, "nested deeper"),
        (
            "a: &a [1,1,1,1]\n"
            + "".join(f"{b}: &{b} [{f'*{a},' * 9}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)),
            "20,000 values",
        ),
        ("#" * 2**21, "limit of 1 MB"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_ambiguous_or_too_large_is_refused(workdir, content, message):
    with pytest.raises(otfs.InputError, match=message):
        read(content)


@pytest.mark.parametrize("flags", ["--snr -5:5:5", "--snr=-5,0,5", "--snr −5:5:5", "--snr -5 --snr 0,5"])
def test_flags_override_the_config(workdir, flags):
    read(CLEAN)
    experiment = parse(join_negative_values([*flags.split(), "--config", "run.yaml"]))
    assert (experiment.snr, experiment.qam) == ((-5, 0, 5), (4, 16))


def test_files_are_found_beside_their_config(workdir):
    (workdir / "study").mkdir()
    for name in ("site.yaml", "mine.py", "a.ckpt"):
        (workdir / "study" / name).touch()
    (workdir / "study" / "run.yaml").write_text("scenario: site.yaml\nmethods: mine.py:Mine\nckpt: A=a.ckpt")
    experiment, study = parse(["--config", "study/run.yaml"]), workdir / "study"
    assert experiment.scenario + experiment.methods + experiment.ckpt == (
        f"{study}/site.yaml",
        f"{study}/mine.py:Mine",
        f"A={study}/a.ckpt",
    )


def test_labels_become_distinct_harmless_file_names():
    names = [file_name(label) for label in ("../a", "a/b", "a b", "A", "a", "模型", "模块", "..", "x" * 999)]
    assert len({name.lower() for name in names}) == len(names)
    assert all(name.isascii() and 0 < len(name) < 80 and not set(name) & set("./\\") for name in names)


def test_a_failed_write_leaves_the_old_file(workdir):
    (workdir / "table").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(workdir / "table") as scratch:
        scratch.write_text("half")
        raise ZeroDivisionError
    assert [(path.name, path.read_text()) for path in workdir.iterdir()] == [("table", "old")]
