import os

import pytest
import torch

import otfs_torch as otfs
from tests.reference import ROOT

SHIPPED = ROOT / "models" / "unfolded.ckpt"


def altered(path, **header):
    content = torch.load(SHIPPED)
    content["otfs_torch"] |= header
    torch.save(content, path)
    return path


def test_loading_runs_no_code(workdir):
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("sprung",)

    with pytest.raises(otfs.InputError, match="more than tensors and plain values"):
        otfs.load_method(None, checkpoint=altered("trap.ckpt", options=Trap()))
    assert not (workdir / "sprung").exists()


@pytest.mark.parametrize("method", ["trap.py:Trap", "trap:Trap", "user:Trap"])
def test_loading_imports_nothing_that_the_file_names(workdir, method, evaluate, train, refusal):
    (workdir / "trap.py").write_text("open('sprung', 'w')")
    altered("trap.ckpt", method=method)
    assert "never imports code" in refusal(evaluate, "--ckpt trap.ckpt")
    assert "trained as" in refusal(train, "--ckpt_path trap.ckpt")
    assert not (workdir / "sprung").exists()


@pytest.mark.parametrize(
    "damage", [lambda raw: raw[:5000], lambda raw: b"", lambda raw: raw[:9000] + b"\1" * 99 + raw[9099:]]
)
def test_damage_is_noticed(workdir, damage):
    (workdir / "bad.ckpt").write_bytes(damage(SHIPPED.read_bytes()))
    with pytest.raises(otfs.InputError, match="damaged"):
        otfs.load_method(None, checkpoint="bad.ckpt")


def test_a_later_format_and_other_options_are_refused(workdir):
    with pytest.raises(otfs.InputError, match="format 99"):
        otfs.load_method(None, checkpoint=altered("later.ckpt", format=99))
    with pytest.raises(otfs.InputError, match="trained=false"):
        otfs.load_method("unfolded:layers=3")


def test_shipped_weights_are_small_and_have_cards():
    weights = sorted((ROOT / "models").glob("*.ckpt"))
    assert [path.stem for path in weights] == [
        "cnn",
        "deeprx",
        "denoiser",
        "joint",
        "oamp_net",
        "profile_net",
        "unfolded",
        "unfolded_chirp",
        "unfolded_ep",
    ]
    assert all(path.stat().st_size < 1e6 and path.with_suffix(".md").exists() for path in weights)
