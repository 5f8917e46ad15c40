"""`python -m benchmarks.shaping`: train the shipped constellations `shaped`. And the tables on constellations."""

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import otfs_torch as otfs
from benchmarks.learning import savings, trained
from benchmarks.points import decibels, needed_snr
from benchmarks.tables import Table, table
from otfs_torch.link.constellations import Learned, shaped_file

_SNRS_DB = {64: 11.5, 256: 16.0}  # at which Gaussian noise lets through about 60% of the bits
_STEPS, _SYMBOLS = 800, 2048
_SLOW = {"base": "siso", "speed_kmh": 60}
_DRIVEN_HARD = {"kind": "rapp", "backoff_db": 2}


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


@table
def shaping_gains() -> Table:
    lines = [["Link", "Points", "Square QAM needs (dB)", "Saved by `shaped` (dB)"]]
    links = {
        "OTFS at 500 km/h, `ep`": ("no_pilot", "siso", 768),
        "OFDM at 60 km/h, `one_tap`": ("one_tap:waveform=ofdm", _SLOW, 2048),
    }
    for name, (method, scenario, frames) in links.items():
        for order, snrs_db in {64: "16.5:1.5:21", 256: "21:1.5:25.5"}.items():
            methods = [method, f"{method}:constellation=shaped"]
            square, own = savings(methods, scenario, snrs_db, frames, qam=order, code_rate=0.6)
            lines.append([name, str(order), square.needed, own.saved])
    return lines


@table
def shaped_for_an_amplifier() -> Table:
    method, scenario = "one_tap:waveform=dft_s_ofdm", _SLOW | {"hardware": {"sender": [_DRIVEN_HARD]}}
    data = {"qam": 64, "batch_size": 8, "array_snr_db": [14, 20], "validation_batches": 8}
    learned = trained("points", f"{method}:constellation=learned", scenario, data=data, learning_rate=0.01)
    options = {"qam": 64, "code_rate": 0.6, "ckpt": {"learned": learned}}
    found = savings([f"{method}:constellation=shaped", method], scenario, "18:2:26", 1024, **options)
    names = "`shaped`", "square", "`learned` through the amplifier"
    header = ["64 points", "SNR for a BLER of 10% (dB)", "Saved over `shaped` (dB)"]
    return [header, *([name, own.needed, own.saved] for name, own in zip(names, found, strict=True))]


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    for order, snr_db in _SNRS_DB.items():
        pairs = torch.view_as_real(shaped(order, snr_db).points).detach()
        np.savetxt(shaped_file(order), pairs, "%.7f", ",", header="I,Q", comments="")
