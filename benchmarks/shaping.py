"""`python -m benchmarks.shaping`: train the shipped constellations `shaped`. And the tables on constellations."""

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import otfs_torch as otfs
from benchmarks.points import decibels, needed_snr
from benchmarks.tables import Table, table
from otfs_torch.link.constellations import Learned, shaped_file

_SNRS_DB = {64: 11.5, 256: 16.0}  # at which Gaussian noise lets through about 60% of the bits
_STEPS, _SYMBOLS = 800, 2048


def shaped(order: int, snr_db: float) -> otfs.Constellation:
    """From square QAM, by the bits' cross-entropy in Gaussian noise."""
    own, generator = Learned().by_order[str(order)], torch.Generator().manual_seed(0)
    bits = own.decide(own.points.repeat(1, _SYMBOLS // order))
    variance, optimizer = torch.tensor([10 ** (-snr_db / 10)]), torch.optim.Adam(own.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
    for _ in range(_STEPS):
        noise = variance.sqrt() * torch.randn(1, _SYMBOLS, dtype=torch.complex64, generator=generator)
        optimizer.zero_grad()
        binary_cross_entropy_with_logits(own.llr(own.modulate(bits) + noise, variance), bits.float()).backward()
        optimizer.step()
        schedule.step()
    return own


@table
def named_constellations() -> Table:
    lines = [["SNR for a BER of 1e-2 (dB)", "`no_pilot`", "More with `unfolded_ep`"]]
    for name, start_db in {"8psk": 15, "16apsk": 17.5, "32apsk": 21}.items():
        free, own = (
            needed_snr(method, "siso", 1e-2, start_db, 128, qam=name) for method in ("no_pilot", "unfolded_ep")
        )
        lines.append([f"`{name}`", decibels(free), decibels(own, free)])
    return lines


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    for order, snr_db in _SNRS_DB.items():
        pairs = torch.view_as_real(shaped(order, snr_db).points).detach()
        np.savetxt(shaped_file(order), pairs, "%.7f", ",", header="I,Q", comments="")
