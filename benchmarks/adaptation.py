"""Link adaptation: a method's best QAM order, code rate and pilot at one SNR, and the throughput that they give.

The search climbs on frames of its own. The throughput is then counted on other frames, so luck in it earns nothing.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

import otfs_torch as otfs
from benchmarks.points import kept
from otfs_torch.link.batches import Frames
from otfs_torch.metrics.intervals import rate_interval
from otfs_torch.metrics.rows import Row
from otfs_torch.phy import dmrs

_SEARCH_SEED, _SEARCH_FRAMES, _CHUNK = 77, 40, 8
_RATE_STEP, _RATES = 0.05, (0.2, 0.9)
_PDR_STEP_DB = 3


class Choice(NamedTuple):
    """The PDR is relative to the method's default, and `symbols` and `comb` to OFDM's default density."""

    bits: int
    rate: float
    pdr_db: int = 0
    symbols: int = 0
    comb: int = 0


def best_throughput(method: str, scenario: dict[str, Any], snr_db: float, frames: int) -> Row:
    """The best choice's `method`, `qam`, `code_rate` and `pdr_db`, and its `throughput` with its 95% interval."""

    def measure() -> Row:
        choice = _climb(method, scenario, snr_db)
        link = _link(method, scenario, choice)
        lost = sum(_count(link, snr_db, 0, start)[0] for start in range(0, frames, _CHUNK))
        rates = zip(("", "_high", "_low"), (lost / frames, *rate_interval(lost, frames)), strict=True)
        chosen = {"method": _spec(method, scenario, choice), "qam": 2**choice.bits, "code_rate": choice.rate}
        throughput = {f"throughput{end}": link.bits_per_sample * (1 - rate) for end, rate in rates}
        return chosen | {"pdr_db": link.transmitter.pdr_db} | throughput

    return kept(method, ["throughput", method, scenario, snr_db, frames], measure)


def _climb(method: str, scenario: dict[str, Any], snr_db: float) -> Choice:
    """From about three fifths of the capacity, step to any better neighbour until there is none."""
    efficiency = 0.58 * math.log2(1 + otfs.load_scenario(scenario).antennas * 10 ** (snr_db / 10))
    bits = min(2 * math.ceil(efficiency / 1.6), 8)
    best = Choice(bits, _on_ladder(efficiency / bits))
    scores = {best: _score(method, scenario, snr_db, best, 0)}
    while scores[best][0] < 0.3 * best.bits * best.rate and best.bits * best.rate > 1:  # far too bold
        bits = max(2, best.bits - 2 * (best.rate < 0.7))
        best = Choice(bits, _on_ladder(0.75 * best.bits * best.rate / bits))
        scores[best] = _score(method, scenario, snr_db, best, 0)
    while choice := next((near for near in _neighbours(method, best) if near not in scores), None):
        scores[choice] = _score(method, scenario, snr_db, choice, scores[best][0])
        best = max(best, choice, key=scores.__getitem__)
    return best


def _on_ladder(rate: float) -> float:
    return round(min(max(round(rate / _RATE_STEP) * _RATE_STEP, _RATES[0]), _RATES[1]), 2)


def _neighbours(method: str, at: Choice) -> Iterator[Choice]:
    for sign in (1, -1):
        yield at._replace(rate=_on_ladder(at.rate + sign * _RATE_STEP))
    for sign in (1, -1):
        yield at._replace(pdr_db=at.pdr_db + sign * _PDR_STEP_DB)
        if method.startswith("ofdm"):
            yield from (at._replace(symbols=at.symbols + sign), at._replace(comb=at.comb + 2 * sign))
        bits = at.bits + 2 * sign
        if 2 <= bits <= 8 and 0.35 < at.rate * at.bits / bits < 1:
            yield at._replace(bits=bits, rate=_on_ladder(at.rate * at.bits / bits + _RATE_STEP / 2))


def _spec(method: str, scenario: dict[str, Any], choice: Choice) -> str:
    link = otfs.load_method(method.partition(":turbo")[0], scenario, qam=2**choice.bits)
    if method.startswith("ofdm"):
        slots, subcarriers = dmrs.positions(link.scenario.grid)
        symbols, comb = len(slots) + choice.symbols, subcarriers[1] - subcarriers[0] + choice.comb
        method += f":symbols={min(max(symbols, 1), link.scenario.doppler_bins)}:comb={max(comb, 2)}"
    return f"{method}:pdr_db={link.transmitter.pdr_db + choice.pdr_db:g}"


def _link(method: str, scenario: dict[str, Any], choice: Choice) -> otfs.Link:
    return otfs.load_method(_spec(method, scenario, choice), scenario, qam=2**choice.bits, code_rate=choice.rate)


def _score(method: str, scenario: dict[str, Any], snr_db: float, choice: Choice, rival: float) -> tuple[float, float]:
    """The throughput, and minus the BER to break ties. It gives up once it cannot beat its `rival`."""
    link, lost, wrong = _link(method, scenario, choice), 0, 0.0
    # At a low SNR the best choice loses many blocks, so its score scatters more.
    frames = _SEARCH_FRAMES * (3 if link.scenario.antennas * 10 ** (snr_db / 10) < 6 else 1)
    for start in range(0, frames, _CHUNK):
        if link.bits_per_sample * (1 - lost / frames) < rival or lost > 0.7 * start > 0:
            return 0.0, -math.inf
        counts = _count(link, snr_db, _SEARCH_SEED, start)
        lost, wrong = lost + counts[0], wrong + counts[1]
    return link.bits_per_sample * (1 - lost / frames), -wrong


@torch.no_grad()
def _count(link: otfs.Link, snr_db: float, seed: int, start: int) -> tuple[int, float]:
    """A chunk's lost blocks, and its BER before any feedback. As with a CRC, only wrong blocks get feedback."""
    frames, rounds = link.simulate(_CHUNK, snr_db, seed, start), link.turbo
    link.turbo = 0
    first = link.receive(frames.observation)
    link.turbo, lost = rounds, _lost(link, frames, first.llr, guess=seed == _SEARCH_SEED)
    if rounds and lost.any():
        seen = link.observe(frames.observation.samples[lost], frames.observation.noise_var[lost])
        lost = (link.receive(seen).payload != frames.payload[lost]).any(1)
    return int(lost.sum()), float(otfs.ber(first.bits, frames.bits))


def _lost(link: otfs.Link, frames: Frames, llr: torch.Tensor, guess: bool) -> torch.Tensor:
    """Which blocks fail. The search may `guess` where the LLRs' information lies far from the code rate."""
    entropy = torch.nn.functional.binary_cross_entropy_with_logits(llr, frames.bits.float(), reduction="none")
    margin = 1 - entropy.mean(1) / math.log(2) - link.code.rate
    lost, unsure = margin < 0, (margin > 0) & (margin < 0.1) | (not guess)
    if unsure.any():
        lost[unsure] = (link.code.decode(llr[unsure]) != frames.payload[unsure]).any(1)
    return lost
