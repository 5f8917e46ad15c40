"""`kind: measured_amplifier`: a fitted model, with our band in the place of the measured signal's."""

import hashlib
import math
import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from otfs_torch.impairments.amplifier import Amplifier
from otfs_torch.impairments.memory_polynomial import EDGE, MemoryPolynomial, fit_amplifier
from otfs_torch.impairments.stage import Clock
from otfs_torch.inputs import values
from otfs_torch.inputs.files import existing_file
from otfs_torch.inputs.iq_file import read_iq
from otfs_torch.inputs.settings import setting
from otfs_torch.phy import hardware
from otfs_torch.phy.maths import fixed_phases, phasor, power, steps

_OCCUPIED = 0.99  # of the power, which defines the signal's bandwidth
_PROBE_SAMPLES = 4096
_NOTICED = 1.25  # a ratio of the given oversampling and the one that the input shows


class Measurement(NamedTuple):
    """The `model`; the signal's `centre` and `width` in cycles a sample; and a digest of both runs."""

    model: MemoryPolynomial
    centre: float
    width: float
    digests: tuple[str, str]


def _file(value: Any) -> str:
    return str(Path(values.text(value)).expanduser().resolve())


@dataclass(frozen=True)
class MeasuredAmplifier(Amplifier):
    """Each block is resampled to the measurement's rate, and passes the model as one period.

    The mean delay and phase in the band are taken out, as a receiver's synchronisation would.
    """

    kind: ClassVar[str] = "measured_amplifier"
    needs: ClassVar[tuple[str, ...]] = ("input", "output")
    input: str = setting(None, _file)
    output: str = setting(None, _file)
    oversampling: float | None = setting(None, values.number(1, 64))
    backoff_db: float = setting(0.0, values.number(-30, 100))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.input is None or self.output is None:
            return
        shown = 1 / self.measurement.width
        if self.oversampling and not 1 / _NOTICED < self.oversampling / shown < _NOTICED:
            warnings.warn(
                f"oversampling is {self.oversampling:g}, and the amplifier's input shows {shown:.3g}; its model is "
                "known only in the band that was measured",
                stacklevel=1,
            )
        if self.backoff_db < 0:
            warnings.warn(
                f"the amplifier is driven {-self.backoff_db:g} dB past what was measured, where its model only "
                "extrapolates; measure at that drive, or raise backoff_db to 0",
                stacklevel=1,
            )

    @cached_property
    def measurement(self) -> Measurement:
        """Fitted once for as long as the files stay as they are."""
        files = [existing_file(name) for name in (self.input, self.output)]
        versions = [own.stat().st_mtime_ns for file in files for own in sorted(file.parent.glob(f"{file.stem}.*"))]
        return _measured(self.input, self.output, tuple(versions))

    def model(self, samples: Tensor, clock: Clock) -> Tensor:
        return hardware.at_power_of(samples, hardware.in_band(self.on_air(samples, clock)[1], clock.grid))

    def on_air(self, samples: Tensor, clock: Clock) -> tuple[Tensor, Tensor]:
        grid, width = clock.grid, len(hardware.band(clock.grid, samples)[0])
        drive = hardware.oversample(samples, grid, self._factor * width / grid.blocks[1])
        (delay, phase), length = self._delay_and_phase, drive.shape[-1]
        offsets = (steps(length, drive) - (width - 1) / 2 + length / 2) % length - length / 2
        back = phasor(offsets * (2 * math.pi * delay / length) - phase)
        return drive, torch.fft.ifft(torch.fft.fft(self._amplified(drive, width)) * back)

    def in_words(self) -> str:
        if self.input is None or self.output is None:
            return f"a measured amplifier at {self.backoff_db:g} dB of back-off"
        return (
            f"a measured amplifier at {self.backoff_db:g} dB of back-off and {self._factor:.3g} times oversampling, "
            f"whose model has an NMSE of {self.measurement.model.nmse_db:.1f} dB on samples that were left out"
        )

    def by_content(self) -> dict[str, Any]:
        if self.input is None or self.output is None:
            return self.to_mapping()
        return self.to_mapping() | dict(zip(self.needs, self.measurement.digests, strict=True))

    @classmethod
    def from_content(cls, keys: dict[str, Any]) -> Self:
        return super().from_content({key: value for key, value in keys.items() if key not in cls.needs})

    @property
    def _factor(self) -> float:
        return self.oversampling or 1 / self.measurement.width

    def _amplified(self, drive: Tensor, width: int) -> Tensor:
        """Periods of power 1 with their band on the first `width` bins, through the model and back to that scale."""
        model, length = self.measurement.model, drive.shape[-1]
        scale = math.sqrt(model.input_power * 10 ** (-self.backoff_db / 10))
        places = torch.arange(-EDGE, length + EDGE, device=drive.device)
        turn = phasor(places.double() * (2 * math.pi * (self.measurement.centre - (width - 1) / 2 / length))).to(drive)
        output = model(drive[..., places % length] * (turn * scale)) * turn.conj()
        return output[..., EDGE:-EDGE] / math.sqrt(model.output_power)

    @cached_property
    @torch.no_grad()
    def _delay_and_phase(self) -> tuple[float, float]:
        """Of the linear response to noise that fills the band: in samples, and at the band's centre."""
        width = round(_PROBE_SAMPLES / self._factor)
        sent = fixed_phases(width) * width**-0.5
        with warnings.catch_warnings(action="ignore"):
            heard = self._amplified(torch.fft.ifft(sent, _PROBE_SAMPLES, norm="forward"), width)
        response, half = torch.fft.fft(heard)[:width] / sent, width // 2
        delay = -float(torch.vdot(response[:half], response[half : 2 * half]).angle()) / half
        offsets = steps(width, response) - (width - 1) / 2
        return delay * _PROBE_SAMPLES / (2 * math.pi), float((response * phasor(offsets * delay)).sum().angle())


@lru_cache(maxsize=8)
@torch.inference_mode(False)  # what is cached may later meet gradients
def _measured(input_file: str, output_file: str, _versions: tuple[int, ...]) -> Measurement:
    sent, heard = read_iq(input_file, "input"), read_iq(output_file, "output")
    spectrum = torch.fft.fftshift(power(torch.fft.fft(sent.samples * torch.hann_window(len(sent.samples)))))
    tails = torch.tensor([1 - _OCCUPIED, 1 + _OCCUPIED], dtype=spectrum.dtype) / 2
    low, high = (torch.searchsorted(spectrum.cumsum(0), tails * spectrum.sum()) / len(spectrum) - 0.5).tolist()
    first, second = (hashlib.sha256(run.samples.numpy().tobytes()).hexdigest()[:16] for run in (sent, heard))
    model = fit_amplifier(sent, heard)
    return Measurement(model, (low + high) / 2, min(max((high - low) / _OCCUPIED, 1 / 64), 1), (first, second))
