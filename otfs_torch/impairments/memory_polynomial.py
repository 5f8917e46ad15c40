"""A behavioural model of an amplifier with memory, and its fit to a measurement."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad

from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.iq_file import read_iq
from otfs_torch.phy.block import Block
from otfs_torch.phy.maths import TINY, identity, power

# In samples of the measurement. A negative lag looks ahead, as aligning the two runs by their strongest tap needs.
_LINEAR_LAGS = range(-12, 17)
_BENT_LAGS = range(-3, 6)
_ENVELOPE_LAGS = range(-2, 3)  # against the sample that it multiplies
_ORDERS = 5
_CROSS_LAGS, _CROSS_ORDERS = range(-1, 3), (1, 2, 4)  # the terms that have an envelope of another time
EDGE = max(-_LINEAR_LAGS[0], _LINEAR_LAGS[-1])  # samples at either end of a run, which lack their history
_FEWEST_SAMPLES, _MOST_SAMPLES, _SAMPLES_AT_ONCE = 1000, 2**18, 2**14
_LEFT_OUT = 0.2
_RIDGE = 1e-7  # of a term's energy, if it had the input's peak throughout
_LEAST_COHERENCE = 0.5
_POOR_FIT_DB = -20.0
_MOST_CLIPPED = 1e-3  # of the drive's power


class MemoryPolynomial(Block):
    """A generalised memory polynomial (Morgan and others, 2006): `y[n] = Σ w[m, k, l]·x[n − m]·|x[n − m − l]|^k`.

    It maps `[..., samples]` at the measurement's own rate and scale, and is differentiable. An input beyond the largest
    one that was measured is held there, since a polynomial would explode. The samples are continued at both
    ends by linear prediction, since a jump would excite the model where it was not measured.

    Attributes:
        nmse_db: the error on the last fifth of the measurement, of a fit to the rest. The weights are fitted to all.
        gain_nmse_db: the same for a gain alone.
        delay: the whole samples by which the measured output lagged. The model is without them.
        peak: the largest magnitude of the measured input.
        input_power: the measured input's mean power.
        output_power: that of the output.
    """

    def __init__(self, weights: Tensor, continuation: Tensor, peak: float) -> None:
        super().__init__()
        self.weights = nn.Parameter(weights, requires_grad=False)
        self.continuation = nn.Parameter(continuation, requires_grad=False)
        self.peak, self.delay = peak, 0
        self.nmse_db = self.gain_nmse_db = self.input_power = self.output_power = math.nan

    def extra_repr(self) -> str:
        return f"NMSE {self.nmse_db:.1f} dB on samples that were left out; a gain alone has {self.gain_nmse_db:.1f} dB"

    def forward(self, samples: Any) -> Tensor:
        drive = torch.as_tensor(samples) / self.peak
        drive = drive.to(torch.promote_types(drive.dtype, torch.complex64))
        rows, ahead = drive.reshape(-1, drive.shape[-1]), self.continuation.to(drive)
        before, after = (pad(x[:, -EDGE:], (max(EDGE - x.shape[1], 0), 0)) for x in (rows[:, :EDGE].flip(1), rows))
        rows = torch.cat([(before @ ahead.conj()).flip(1), rows, after @ ahead], 1)
        size = (power(rows) + TINY).sqrt()
        if not rows.is_meta and (size - 1).clamp_min(0).square().sum() > _MOST_CLIPPED * size.square().sum():
            warnings.warn(
                "the amplifier is driven past the largest input that was measured, where its model holds the input at "
                "that peak; raise backoff_db, send a pilot with lower peaks, or measure at a higher drive",
                stacklevel=1,
            )
        rows, size = rows / size.clamp_min(1), size.clamp_max(1)
        linear, bent = self.weights.to(rows).split([len(_LINEAR_LAGS), len(self.weights) - len(_LINEAR_LAGS)])
        kernel = bent.new_zeros(_USED.numel()).index_copy(0, _USED.flatten().nonzero()[:, 0].to(bent.device), bent)
        kernel = torch.view_as_real(kernel.view(_USED.shape)).movedim(-1, 0).flatten(0, 1).flip(-1)
        envelopes = size.unsqueeze(1).expand(-1, _ORDERS, -1).cumprod(1)
        gains = torch.complex(*conv1d(envelopes, kernel, padding="same").chunk(2, 1))
        response = torch.fft.fft(pad(linear, (0, rows.shape[1] - len(linear))).roll(_LINEAR_LAGS[0]))
        output = _lagged(torch.fft.ifft(torch.fft.fft(rows) * response), 0)
        for lag, gain in zip(_BENT_LAGS, gains.unbind(1), strict=True):
            output = torch.addcmul(output, _lagged(rows, lag), _lagged(gain, lag))
        return output.reshape(drive.shape)


def fit_amplifier(input: Any, output: Any) -> MemoryPolynomial:
    """Fit a model to what went into an amplifier and what came out, at one sample rate.

    Each is an array of complex samples, or a file: a table of I and Q, an array (`.npy`, `.npz` or `.mat`), or SigMF.
    They may differ in length, delay and gain. Print the model to see its error on samples that were left out.
    """
    sent, heard = read_iq(input, "input"), read_iq(output, "output")
    if sent.rate and heard.rate and not math.isclose(sent.rate, heard.rate, rel_tol=1e-6):
        raise InputError(
            f"the input has {sent.rate:.10g} samples a second, and the output {heard.rate:.10g}; resample one of them"
        )
    drive, response, delay = _aligned(sent.samples, heard.samples)
    peak, cut = float(drive.abs().max()), round(len(drive) * (1 - _LEFT_OUT))
    first, rest = _normal_equations(drive[:cut] / peak, response[:cut]), slice(cut, len(drive) - EDGE)
    continuation = _continuation(drive[:cut] / peak)
    trial = MemoryPolynomial(_solved(*first), continuation, peak)
    model = MemoryPolynomial(_solved(*_normal_equations(drive / peak, response)), continuation, peak)
    model.input_power, model.output_power = float(power(drive).mean()), float(power(response).mean())
    gain = torch.vdot(drive[:cut], response[:cut]) / power(drive[:cut]).sum()
    model.delay, model.nmse_db = delay, _nmse_db(trial(drive)[rest], response[rest])
    model.gain_nmse_db = _nmse_db(gain * drive[rest], response[rest])
    if not model.nmse_db < _POOR_FIT_DB:
        warnings.warn(
            f"the amplifier's model fits poorly, with an NMSE of {model.nmse_db:.1f} dB on samples that were left out; "
            "check the measurement for noise, a frequency offset, a drifting clock, and swapped input and output",
            stacklevel=2,
        )
    return model


def _aligned(sent: Tensor, heard: Tensor) -> tuple[Tensor, Tensor, int]:
    """The stretch that both runs have, and the output's delay."""
    if (count := min(len(sent), len(heard))) < _FEWEST_SAMPLES:
        raise InputError(f"a run of {count:,} samples is too short to fit; measure {_FEWEST_SAMPLES:,} or more")
    if not (sent.any() and heard.any()):
        raise InputError(f"the {'output' if sent.any() else 'input'} holds only zeros; check the file")

    def overlap(heard: Tensor) -> tuple[Tensor, Tensor, int, float]:
        size = 2 ** (len(sent) + len(heard)).bit_length()
        peak = int(torch.fft.ifft(torch.fft.fft(heard, size) * torch.fft.fft(sent, size).conj()).abs().argmax())
        delay = peak if peak < len(heard) else peak - size
        drive, response = sent[max(-delay, 0) :], heard[max(delay, 0) :]
        drive, response = (x[: min(len(drive), len(response), _MOST_SAMPLES)] for x in (drive, response))
        shared = power(torch.vdot(drive, response)) / (power(drive).sum() * power(response).sum())
        return drive, response, delay, float(shared) * (len(drive) >= _FEWEST_SAMPLES)

    drive, response, delay, coherence = overlap(heard)
    if not coherence > _LEAST_COHERENCE:
        swapped = overlap(heard.conj().resolve_conj())[3] > _LEAST_COHERENCE
        raise InputError(
            f"the input and the output do not belong together: at no delay does one explain over {coherence:.0%} of "
            "the other; "
            + ("one has I and Q swapped" if swapped else "check the files, their sample rates and centre frequencies")
        )
    return drive, response, delay


def _used_terms() -> Tensor:
    """`[lags, orders, envelope lags]`."""
    return torch.tensor(
        [
            [
                [not late or (lag in _CROSS_LAGS and order in _CROSS_ORDERS) for late in _ENVELOPE_LAGS]
                for order in range(1, _ORDERS + 1)
            ]
            for lag in _BENT_LAGS
        ]
    )


_USED = _used_terms()


def _lagged(padded: Tensor, lag: int) -> Tensor:
    return padded[..., EDGE - lag : padded.shape[-1] - EDGE - lag]


def _normal_equations(drive: Tensor, response: Tensor) -> tuple[Tensor, Tensor, int]:
    """Of all samples but those at the ends, for a `drive` with a peak of 1."""
    grams, matches = [], []
    for start in range(0, len(drive) - 2 * EDGE, _SAMPLES_AT_ONCE):
        x, y = (run[start : start + _SAMPLES_AT_ONCE + 2 * EDGE] for run in (drive, response))
        terms, size = [_lagged(x, lag) for lag in _LINEAR_LAGS], x.abs()
        for tap, order, late in _USED.nonzero().tolist():
            lag = _BENT_LAGS[tap]
            terms.append(_lagged(x, lag) * _lagged(size, lag + _ENVELOPE_LAGS[late]) ** (order + 1))
        rows = torch.stack(terms)
        grams.append(rows.conj() @ rows.mT)
        matches.append(rows.conj() @ _lagged(y, 0))
    return torch.stack(grams).sum(0), torch.stack(matches).sum(0), len(drive)


def _continuation(drive: Tensor) -> Tensor:
    """`[EDGE, EDGE]`: the least-squares prediction of so many samples from as many before them."""
    known, wanted = drive[:_SAMPLES_AT_ONCE].unfold(0, 2 * EDGE, 1).chunk(2, 1)
    return _solved(known.mH @ known, known.mH @ wanted, 10 * len(known))


def _solved(gram: Tensor, matched: Tensor, count: int) -> Tensor:
    return torch.linalg.solve(gram + _RIDGE * count * identity(gram), matched)


def _nmse_db(made: Tensor, measured: Tensor) -> float:
    return 10 * math.log10(float(power(made - measured).sum() / (power(measured).sum() + TINY)) + 1e-15)
