import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import otfs_torch as otfs

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside its training range")
COUNTS = ("frames", "bits", "bit_errors", "qam", "pdr_db", "detector", "doa", "coded_ber", "bler")


def save_v73(path, arrays):
    """As MATLAB's save -v7.3 lays a file out: a header block, reversed axes, matrices only."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            if isinstance(value, str):
                file[name] = np.array([[ord(c)] for c in value], np.uint16)
                file[name].attrs["MATLAB_class"] = np.bytes_("char")
                continue
            array = np.ascontiguousarray(np.atleast_2d(value).T)
            pairs = [("real", array.real.dtype), ("imag", array.real.dtype)]
            file.create_dataset(name, data=array.view(pairs) if np.iscomplexobj(array) else array, compression="gzip")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v7.mat": lambda path, arrays: savemat(path, arrays, do_compression=True),
    "v73.mat": save_v73,
}


@pytest.fixture(scope="module")
def recorded():
    link = otfs.load_method("cross_mf", qam=16)
    frames = link.simulate(3, 0.0)
    errors = (link.receive(frames.observation).bits != frames.bits).sum(1).tolist()
    arrays = {"samples": frames.observation.samples.flatten(2).numpy(), "bits": frames.bits.double().numpy()}
    return arrays | {
        "noise_var": 1.0,
        "angles_deg": np.array([10.0, 42, -25, 24]),
        "qam": 16.0,
        "pilot": "cross",
    }, errors


@pytest.mark.parametrize(
    ("flags", "file"),
    [
        ("--methods cross_mf --qam 16 --pdr -3", "a.npz"),
        ("--methods unfolded --scenario random --qam 16", "a.mat"),
        ("--methods unfolded_chirp --doa estimated", "a.npz"),
        ("--methods embedded --scenario odd.yaml", "a.mat"),
        ("--methods perfect_csi --scenario eva", "a.mat"),
        ("--methods joint --scenario cdl_d", "a.npz"),
        ("--methods sbl --scenario tdl_c --set whole_bins=delay", "a.mat"),
        ("--methods matched_bound --scenario siso", "a.npz"),
        ("--methods cross_mf --qam 16 --code-rate 1/2", "a.npz"),
    ],
)
def test_export_then_capture_gives_the_same_counts(evaluate, flags, file):
    Path("odd.yaml").write_text("{delay_bins: 33, antennas: 9, subcarriers: centred, search: {delay_us: [-1, 4]}}")
    (simulated,) = evaluate(f"{flags} --snr -6 --frames {3 if 'dl_' in flags else 12} --export {file}")
    (captured,) = evaluate(f"--capture {file}")
    assert int(simulated["bit_errors"]) > 0
    assert "samples" not in captured["warning"]
    assert [captured[key] for key in COUNTS] == [simulated[key] for key in COUNTS]
    assert float(captured["nmse_db"] or 0) == pytest.approx(float(simulated["nmse_db"] or 0), abs=0.01)


def test_an_export_holds_its_true_channel(evaluate):
    evaluate("--methods cross_mf --snr 0 --frames 2 --export a.mat")
    file = loadmat("a.mat")
    assert np.allclose(file["true_delay_us"], [0, 0.9, 2.4, 3])
    assert (file["samples"].shape, file["bits"].shape, file["qam"].item()) == ((2, 32, 1024), (2, 2048), 4)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("form", ["single", "double", "one frame"])
def test_captures_as_people_save_them(evaluate, recorded, name, form):
    arrays, errors = recorded
    if form == "double":
        arrays = arrays | {"samples": arrays["samples"].astype(complex), "angles_deg": arrays["angles_deg"][:, None]}
    if form == "one frame":
        arrays, errors = arrays | {"samples": arrays["samples"][0], "bits": arrays["bits"][0][:, None]}, errors[:1]
    SAVERS[name](name, arrays)
    (row,) = evaluate(f"--capture {name} --methods cross_mf", out="out")
    written = (np.load if name.endswith("npz") else loadmat)(f"out/cross_mf{Path(name).suffix}")
    assert int(row["bit_errors"]) == sum(errors)
    assert written["llr"].shape == written["bits"].shape == (len(errors), 4096)
    assert np.allclose(written["delay_us"], [0, 0.9, 2.4, 3], atol=0.15)


def test_samples_alone_are_enough(evaluate, recorded):
    np.savez("a.npz", samples=recorded[0]["samples"])
    (row,) = evaluate("--capture a.npz --qam 16", out="out")
    assert (row["method"], row["ber"], row["doa"]) == ("unfolded", "", "estimated")
    assert np.mean(np.load("out/unfolded.npz")["bits"] != recorded[0]["bits"]) < 0.015
    assert evaluate("--config out/config.yaml") == [row]


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({"bits": np.zeros((3, 5))}, "", "[3, 4096], found [3, 5]"),
        ({"bits": np.full((3, 4096), -1)}, "", "of 0 and 1, found -1"),
        ({"samples": np.zeros((3, 32, 1024))}, "", "expected complex"),
        ({}, "--methods multi_pilot", "reads the pilot 'lattice'"),
        ({}, "--methods perfect_csi", "needs the true paths"),
        ({}, "--snr 0", "leave it out"),
    ],
)
def test_bad_captures_are_refused(evaluate, refusal, recorded, change, flags, message):
    np.savez("a.npz", **recorded[0] | change)
    assert message in refusal(evaluate, f"--capture a.npz {flags}", out="out")
    assert not Path("out").exists()


def test_a_matlab_column_of_angles_as_long_as_the_frames_is_ambiguous(evaluate, refusal, recorded):
    savemat("a.mat", recorded[0] | {"angles_deg": np.array([[10.0], [42], [-25]])})
    assert "ambiguous" in refusal(evaluate, "--capture a.mat")


def test_nothing_is_unpickled(evaluate, refusal):
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("sprung",)

    np.savez("a.npz", samples=np.array([Trap()]))
    assert "found objects" in refusal(evaluate, "--capture a.npz")
    assert not Path("sprung").exists()


@pytest.mark.parametrize("name", SAVERS)
def test_a_cut_file_is_refused(evaluate, refusal, recorded, name):
    SAVERS[name](name, recorded[0])
    Path(name).write_bytes(Path(name).read_bytes()[:100_000])
    assert "damaged or cut short" in refusal(evaluate, f"--capture {name}")


def test_export_refuses_several_points_and_an_existing_file(evaluate, refusal):
    assert "one method at one point" in refusal(evaluate, "--methods cross_mf --export a.npz")
    Path("a.npz").write_text("mine")
    assert "already exists" in refusal(evaluate, "--methods cross_mf --snr 0 --export a.npz")
    assert Path("a.npz").read_text() == "mine"


def element(kind, content):
    """A data element of a MAT file, padded to eight bytes."""
    return np.array([kind, len(content)], "<u4").tobytes() + content + bytes(-len(content) % 8)


def test_a_workspace_may_hold_class_objects_and_other_things(evaluate, recorded):
    arrays, errors = recorded
    savemat("a.mat", arrays | {"method": {"a struct": 1}, "antennas": np.eye(3), "notes": np.array([[1, "a"]], object)})
    flags = element(6, np.array([17, 0], "<u4").tobytes())  # class 17, opaque, has no dimensions
    opaque = element(14, flags + b"".join(element(1, text) for text in (b"when", b"MCOS", b"datetime")))
    raw = Path("a.mat").read_bytes()
    Path("a.mat").write_bytes(raw[:128] + opaque + raw[128:] + opaque)
    (row,) = evaluate("--capture a.mat --methods cross_mf")
    assert int(row["bit_errors"]) == sum(errors)


@pytest.mark.parametrize(
    ("name", "dtype"), [("a.npz", "int16"), ("a.npz", "uint16"), ("v7.mat", "int32"), ("v73.mat", "int16")]
)
def test_i_and_q_may_be_integer_pairs(evaluate, recorded, name, dtype):
    arrays, errors = recorded
    pairs = np.stack([arrays["samples"].real, arrays["samples"].imag], -1) * 2000 + 32768 * (dtype == "uint16")
    SAVERS[name](name, arrays | {"samples": pairs.round().astype(dtype), "noise_var": 2000.0**2})
    (row,) = evaluate(f"--capture {name} --methods cross_mf")
    assert int(row["bit_errors"]) == pytest.approx(sum(errors), abs=2)


def test_a_pilot_of_another_code_may_have_any_scale(workdir):
    pilot = np.zeros((16, 16), np.complex64)
    pilot[7, 7] = 7 - 7j
    sender = otfs.load_method(otfs.Method("unfolded_ep", pilot=torch.from_numpy(pilot)), "small", pdr_db=-4)
    frames = sender.simulate(2, 25.0)
    np.savez("theirs.npz", samples=frames.observation.samples, bits=frames.bits, pilot_symbols=pilot)
    assert otfs.evaluate("unfolded_ep", "small", capture="theirs.npz", pdr=-4).rows[0]["bit_errors"] == 0
    with pytest.raises(otfs.InputError, match="give its PDR"):
        otfs.evaluate("unfolded_ep", "small", capture="theirs.npz")
