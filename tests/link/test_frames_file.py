import pytest
import torch

import otfs_torch as otfs
from tests.helpers import received

CASES = [
    ("unfolded", "paper", {}),
    ("cross_mf:pdr_db=-3", {"doa": "estimated"}, {}),
    ("sbl:waveform=afdm:waveform.c2=0.01", {"base": "small", "doa": "estimated"}, {"qam": 2}),
    ("ofdm:frame=cp", {"base": "small", "antennas": 2, "tx_antennas": 2}, {"code_rate": 0.5}),
    ("learned_pilot.py:Example", "paper", {}),
    ("oracle", "taps", {}),
    ("matched_bound", {"base": "small", "channel": {"kind": "custom_channel.py:Example"}}, {}),
]


@pytest.mark.parametrize(("method", "scenario", "settings"), CASES)
@torch.no_grad()
def test_frames_that_are_saved_sliced_or_moved_give_the_same_result(method, scenario, settings, tmp_path):
    link = otfs.load_method(method, scenario, **settings)
    frames = link.simulate(5, 6.0, seed=2)
    loaded = otfs.Frames.load(frames.save(tmp_path / "frames.pt"))
    expected = received(link, frames)
    assert len(loaded) == 5 and loaded.scenario.grid == frames.scenario.grid
    assert torch.equal(loaded.observation.samples, frames.observation.samples)
    assert torch.equal(loaded.paths(loaded.sent), frames.paths(frames.sent))
    for found, part in ((otfs.LinkModule(method)(loaded), slice(5)), (received(link, frames[1::2]), slice(1, 5, 2))):
        torch.testing.assert_close(found.llr, expected.llr[part], atol=0.02, rtol=0.01)
    double = frames[-1].to(torch.float64)
    assert double.observation.samples.dtype == double.paths.weights.dtype == torch.complex128
    assert frames.observation.transmitter.pilot.dtype == torch.complex64
    assert torch.equal(double.bits, frames.bits[4:])


def test_a_slice_is_saved_without_the_rest(tmp_path):
    frames = otfs.load_method("no_pilot", "siso").simulate(64, 6.0)
    assert frames[:2].save(tmp_path / "a").stat().st_size < frames.save(tmp_path / "b").stat().st_size / 10


def test_a_users_waveform_and_other_files_are_refused(tmp_path):
    frames = otfs.load_method("no_pilot:waveform=custom_waveform.py:Example", "small").simulate(1, 6.0)
    with pytest.raises(otfs.InputError, match="user's waveform Example"):
        frames.save(tmp_path / "frames.pt")
    assert not list(tmp_path.iterdir())
    for content, message in (({"bits": torch.ones(1)}, "holds no frames"), (frames.paths.grid, "plain values")):
        torch.save(content, tmp_path / "other.pt")
        with pytest.raises(otfs.InputError, match=message):
            otfs.Frames.load(tmp_path / "other.pt")
