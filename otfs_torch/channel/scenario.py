"""A scenario: the grid, the array, the channel and what the receiver is told."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from otfs_torch.channel.models import ChannelModel, ListedChannel, channel_model
from otfs_torch.channel.models.common import MAX_SEPARATE_PATHS, Extent, Site
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.settings import Settings, setting
from otfs_torch.phy.grid import Grid

SPEED_OF_LIGHT = 299_792_458.0
MAX_FRAME_SAMPLES = 2**24
parse_doa = values.choice("known", "estimated")
_LARGE_ARRAY = 16


def parse_whole_bins(value: Any) -> bool | str:
    """True, false, or "delay" for the delays alone."""
    if values.name(value) in ("delay", "delays"):
        return "delay"
    try:
        return values.flag(value)
    except InputError:
        raise InputError(f"expected true, false or delay, found '{str(value)[:40]}'") from None


@dataclass(frozen=True)
class Search(Settings):
    """The receiver's search window. By default: delays up to the prefix, Dopplers up to the speed's."""

    delay_us: tuple[float, float] | None = setting(None, values.span(values.number(-1e6, 1e6)))
    doppler_hz: float | None = setting(None, values.number(0, 1e9))


@dataclass(frozen=True)
class Defaults(Settings):
    """What an evaluation runs in a scenario where it is given no methods or SNRs."""

    methods: tuple[str, ...] | None = setting(None, values.several(values.text, 100))
    snr: tuple[float, ...] | None = setting(None, values.decibel_sweep)


@dataclass(frozen=True)
class Scenario(Settings):
    """The grid, the array, the channel and the hardware. Its fields are the keys of a scenario file.

    A field's name ends in its unit, and its default is the paper's. A delay τ is l = τ·M·Δf bins, and a Doppler ν
    is k = ν·N·(1/Δf + T_CP) bins. The largest Doppler is speed·carrier/c. docs/files.md describes each key.
    """

    name: str = setting("custom", values.text)
    delay_bins: int = setting(64, values.whole(2, 4096))
    doppler_bins: int = setting(16, values.whole(2, 1024))
    carrier_ghz: float = setting(5.9, values.number(1e-6, 1000))
    subcarrier_khz: float = setting(30.0, values.number(1e-4, 1e5))
    cp_us: float = setting(5.0, values.number(0, 1e6))
    antennas: int = setting(32, values.whole(1, 1024))
    speed_kmh: float = setting(500.0, values.number(0, 1e5))
    doa: str | None = setting(None, parse_doa)
    angle_error_deg: float = setting(0.0, values.number(0, 90))
    max_beams: int = setting(8, values.whole(1, MAX_SEPARATE_PATHS))
    subcarriers: str = setting(
        "one_sided", values.choice("one_sided", "centred", centered="centred", onesided="one_sided")
    )
    whole_bins: bool | str = setting(False, parse_whole_bins)
    amplifier_backoff_db: float | None = setting(None, values.number(-30, 100))
    amplifier_smoothness: float = setting(2.0, values.number(0.1, 100))
    phase_noise_hz: float = setting(0.0, values.number(0, 1e9))
    antenna_phase_error_deg: float = setting(0.0, values.number(0, 360))
    search: Search = setting(Search(), Search.from_mapping)
    channel: ChannelModel = setting(ListedChannel(), channel_model)
    defaults: Defaults | None = setting(None, Defaults.from_mapping)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.channel.antennas not in (None, self.antennas):
            if self.antennas != Scenario.antennas:
                warnings.warn(
                    f"the channel's file sets antennas to {self.channel.antennas}, not {self.antennas}", stacklevel=1
                )
            object.__setattr__(self, "antennas", self.channel.antennas)
        object.__setattr__(self, "channel", self.channel.at(self.site))
        if self.doa is None:
            object.__setattr__(self, "doa", "estimated" if self.channel.dense and self.channel.has_angles else "known")
        samples = self.antennas * self.delay_bins * self.doppler_bins
        if samples > MAX_FRAME_SAMPLES:
            raise InputError(
                f"antennas × delay_bins × doppler_bins is {samples:,}; keep it within the limit of "
                f"{MAX_FRAME_SAMPLES:,}"
            )
        self._check_window()
        self._check_paths(self.channel.extent(self.site))

    @property
    def bins_per_us(self) -> float:
        """Delay bins in a microsecond: the bandwidth in MHz."""
        return self.delay_bins * self.subcarrier_khz / 1000

    @property
    def bins_per_hz(self) -> float:
        """Doppler bins in a hertz: the frame's length N·T' in seconds."""
        return self.doppler_bins * (1e-3 / self.subcarrier_khz + self.cp_us * 1e-6)

    @property
    def site(self) -> Site:
        """What the channel model is told."""
        return Site(self.antennas, self.cp_us, self.speed_kmh / 3.6 * self.carrier_ghz * 1e9 / SPEED_OF_LIGHT)

    @property
    def shares_beams(self) -> bool:
        """Whether the channel is dense, or two of its paths can lie less than half a beam apart."""
        closest = self.channel.closest_beams(self.site)
        return self.channel.dense or closest < 0.5 or (self.antennas == 1 and closest < math.inf)

    @property
    def crowded(self) -> bool:
        """Whether a receiver cannot count on a beam for each path: they share one, or are too many for the array."""
        most = min(max(1, self.antennas // 2), self.max_beams if self.doa == "estimated" else math.inf)
        return self.shares_beams or self.channel.size > most

    @property
    def hides_noise(self) -> bool:
        """Whether the signal may fill every direction of the array, so that none shows the noise alone."""
        small = self.antennas < _LARGE_ARRAY and self.crowded
        return small or self.antennas == 1 or not self.channel.has_angles

    @cached_property
    def grid(self) -> Grid:
        """The grid and the search window in bins."""
        first, last = self.search.delay_us or (0.0, self.cp_us)
        hertz = self.site.max_doppler_hz if self.search.doppler_hz is None else self.search.doppler_hz
        doppler = hertz * self.bins_per_hz
        return Grid(
            delay_bins=self.delay_bins,
            doppler_bins=self.doppler_bins,
            prefix=self.cp_us * self.bins_per_us,
            centred=self.subcarriers == "centred",
            min_delay=first * self.bins_per_us,
            max_delay=last * self.bins_per_us,
            max_doppler=max(0.5, doppler, round(doppler) if self.whole_bins is True else 0),
        )

    def by_content(self) -> dict[str, Any]:
        """Plain values on which two scenarios agree if they give the same frames and receivers."""
        mapping = self.to_mapping() | {"channel": self.channel.by_content()}
        return {key: value for key, value in mapping.items() if key != "defaults"}

    def _check_window(self) -> None:
        grid = self.grid
        if math.ceil(grid.max_delay) - math.floor(grid.min_delay) >= self.delay_bins:
            raise InputError(
                f"the delay window spans {grid.max_delay - grid.min_delay:.4g} of {self.delay_bins} bins, so "
                "delays would alias; shorten cp_us or search.delay_us, or lower subcarrier_khz"
            )
        if 2 * grid.max_doppler >= self.doppler_bins:
            raise InputError(
                f"the Doppler window spans {2 * grid.max_doppler:.4g} of {self.doppler_bins} bins, so Dopplers "
                "would alias; lower speed_kmh or search.doppler_hz, or raise subcarrier_khz"
            )

    def _check_paths(self, extent: Extent) -> None:
        slack = 1e-9
        if extent.max_delay_us > self.cp_us + slack:
            needed = math.ceil(extent.max_delay_us * 1e4 - slack) / 1e4
            raise InputError(
                f"a delay of {extent.max_delay_us:g} us lies beyond the prefix of {self.cp_us:g} us; "
                f"set cp_us to {needed:.10g} or more"
            )
        first, last = self.search.delay_us or (0.0, self.cp_us)
        if extent.min_delay_us < first - slack or extent.max_delay_us > last + slack:
            raise InputError(
                f"delays from {extent.min_delay_us:g} to {extent.max_delay_us:g} us lie outside the search "
                f"window [{first:g}, {last:g}]; widen search.delay_us"
            )
        if extent.max_doppler_hz * self.bins_per_hz > self.grid.max_doppler + slack:
            raise InputError(
                f"a Doppler of {extent.max_doppler_hz:g} Hz lies outside the search window of "
                f"±{self.grid.max_doppler / self.bins_per_hz:.0f} Hz; set search.doppler_hz to "
                f"{math.ceil(extent.max_doppler_hz)} or more"
            )
