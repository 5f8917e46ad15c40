import sys

import pytest
import torch

import otfs_torch as otfs
from otfs_torch.phy import coding
from otfs_torch.phy.coding import TransportCode
from otfs_torch.phy.draws import Draws


@pytest.mark.parametrize(("bits", "rate", "blocks"), [(4096, 0.5, 1), (24_578, 0.75, 3), (16_384, 0.25, 2)])
def test_a_frame_is_one_transport_block_that_survives_a_burst(bits, rate, blocks):
    code = TransportCode(bits, rate)
    payload = Draws(0, 2).bits("bits", code.payload_bits)
    llr = 4.0 * (2 * code.encode(payload) - 1)
    llr[:, : bits // 10] = 0
    assert code.blocks == blocks
    assert code.payload_bits == pytest.approx(bits * rate, abs=blocks + 1)
    assert torch.equal(code.decode(llr), payload)


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy.fec", None)
    coding._codec.cache_clear()
    with pytest.raises(otfs.InputError, match="pip install"):
        otfs.load_method("cross_mf", code_rate=0.5)
