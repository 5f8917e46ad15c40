"""A scenario: the grid, the array, the channel and what the receiver is told."""

import copy
import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from otfs_torch.channel.models import ChannelModel, ListedChannel, channel_model
from otfs_torch.channel.models.common import MAX_SEPARATE_PATHS, SPEED_OF_LIGHT, Extent, Site
from otfs_torch.impairments.amplifier import Rapp
from otfs_torch.impairments.chain import Hardware
from otfs_torch.impairments.stage import Clock
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.settings import Settings, setting
from otfs_torch.phy.frames import FRAMES, parse_frame
from otfs_torch.phy.grid import Grid

MAX_FRAME_SAMPLES = 2**24
MAX_STREAMS = 64
parse_doa = values.choice("known", "estimated")
SEARCH_AXES = ("delay_us", "delay_bins"), ("doppler_hz", "doppler_bins")
_LOWEST_CARRIER_HZ, _WIDEST_BAND = 1e6, 0.25  # the second is a share of the carrier
_LARGE_ARRAY = 16
_USUAL_PREFIX_US = 5.0
_WHOLE_PREFIX = 1e-3  # samples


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
    """The receiver's search window. By default: delays up to the prefix, Dopplers up to the speed's.

    Each axis is given in its unit or in bins. `whole_bins: false` hides the scenario's `whole_bins` from receivers.
    """

    delay_us: tuple[float, float] | None = setting(None, values.span(values.number(-1e6, 1e6)))
    doppler_hz: float | None = setting(None, values.number(0, 1e9))
    delay_bins: tuple[float, float] | None = setting(None, values.span(values.number(-4096, 4096)))
    doppler_bins: float | None = setting(None, values.number(0, 512))
    whole_bins: bool | None = setting(None, values.flag)

    def __post_init__(self) -> None:
        super().__post_init__()
        for keys in SEARCH_AXES:
            if None not in (getattr(self, key) for key in keys):
                raise InputError(f"{' and '.join(keys)} are both given; keep one")


@dataclass(frozen=True)
class Defaults(Settings):
    """What an evaluation runs in a scenario where it is given no methods or SNRs."""

    methods: tuple[str, ...] | None = setting(None, values.several(values.text, 100))
    snr: tuple[float, ...] | None = setting(None, values.decibel_sweep)


@dataclass(frozen=True)
class Scenario(Settings):
    """The grid, the array, the channel and the hardware. Its fields are the keys of a scenario file.

    A field's name ends in its unit, and its default is the paper's. A delay τ is l = τ·M·Δf bins, and a Doppler ν
    is k = ν·N·T' bins, where T' is 1/Δf and any prefix on the slot. The largest Doppler is speed·carrier/c.
    docs/files.md describes each key.
    """

    name: str = setting("custom", values.text)
    delay_bins: int = setting(64, values.whole(2, 4096))
    doppler_bins: int = setting(16, values.whole(2, 1024))
    carrier_ghz: float = setting(5.9, values.number(1e-6, 1000))
    subcarrier_khz: float = setting(30.0, values.number(1e-4, 1e5))
    cp_us: float = setting(None, values.number(0, 1e6))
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
    frame: str = setting("cp", parse_frame)
    rolloff: float = setting(0.0, values.number(0, 1))
    doppler_rolloff: float = setting(0.0, values.number(0, 1))
    min_cp_us: float | None = setting(None, values.number(0, 1e6))
    tx_antennas: int = setting(1, values.whole(1, MAX_STREAMS))
    users: int = setting(1, values.whole(1, MAX_STREAMS))
    user_power_db: tuple[float, ...] | None = setting(None, values.several(values.number(-200, 200), MAX_STREAMS))
    hardware: Hardware | None = setting(None, lambda given: Hardware.from_mapping(given) or None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_senders()
        if window := self.channel.window_bins:
            self.derive("cp_us", max(window[0] / self.bins_per_us, self.min_cp_us or 0.0))
        elif self.cp_us is None:
            object.__setattr__(self, "cp_us", _USUAL_PREFIX_US if self.min_cp_us is None else self.min_cp_us)
        if self.channel.antennas not in (None, self.antennas):
            if self.antennas != Scenario.antennas:
                warnings.warn(
                    f"the channel's file sets antennas to {self.channel.antennas}, not {self.antennas}", stacklevel=1
                )
            object.__setattr__(self, "antennas", self.channel.antennas)
        object.__setattr__(self, "channel", self.channel.at(self.site))
        if self.doa is None:
            object.__setattr__(self, "doa", self.channel.default_doa)
        samples = self.antennas * self.delay_bins * self.doppler_bins * self.users * self.tx_antennas
        if samples > MAX_FRAME_SAMPLES:
            raise InputError(
                f"antennas × delay_bins × doppler_bins{' × streams' * (self.grid.streams > 1)} is "
                f"{samples:,}; keep it within the limit of "
                f"{MAX_FRAME_SAMPLES:,}"
            )
        self._check_carrier()
        self._check_frame()
        self.channel.refuse_outside(self.grid, self.site)
        self._check_window()
        self._check_paths(self.channel.extent(self.site))

    @property
    def bins_per_us(self) -> float:
        """Delay bins in a microsecond: the bandwidth in MHz."""
        return self.delay_bins * self.subcarrier_khz / 1000

    @property
    def bins_per_hz(self) -> float:
        """Doppler bins in a hertz: the frame's length N·T' in seconds."""
        return self.doppler_bins * (1e-3 / self.subcarrier_khz + self.cp_us * 1e-6 * FRAMES[self.frame].slots_apart)

    @property
    def site(self) -> Site:
        """What the channel model is told."""
        doppler_hz = self.speed_kmh / 3.6 * self.carrier_ghz * 1e9 / SPEED_OF_LIGHT
        whole = bool(self.whole_bins), self.whole_bins is True
        return Site(
            self.antennas,
            self.cp_us,
            doppler_hz,
            self.bins_per_us,
            self.bins_per_hz,
            *whole,
            self.tx_antennas,
            self.users,
            self.carrier_ghz * 1e9,
        )

    @property
    def user_shares(self) -> list[float]:
        """Each user's share of the received power."""
        powers = [10 ** (level / 10) for level in self.user_power_db or [0.0] * self.users]
        return [power / sum(powers) for power in powers]

    @cached_property
    def one_stream(self) -> "Scenario":
        """The same scenario with one sender of one antenna."""
        if self.grid.streams == 1:
            return self
        single = copy.copy(self)  # `replace` would read and fit a channel's file again
        vars(single).update(tx_antennas=1, users=1, user_power_db=None, grid=self.grid.one_stream)
        return single

    @property
    def shares_beams(self) -> bool:
        """Whether the channel is dense, or two of its paths can lie less than half a beam apart. Streams always can."""
        closest = self.channel.closest_beams(self.site) if self.grid.streams == 1 else 0.0
        return self.channel.dense or closest < 0.5 or (self.antennas == 1 and closest < math.inf)

    @property
    def crowded(self) -> bool:
        """Whether a receiver cannot count on a beam for each path: they share one, or are too many for the array."""
        most = min(max(1, self.antennas // 2), self.max_beams if self.doa == "estimated" else math.inf)
        return self.shares_beams or self.channel.size > most

    @property
    def hides_noise(self) -> bool:
        """Whether the signal may fill every direction of the array, so that none shows the noise alone."""
        small = self.antennas < _LARGE_ARRAY * self.users and self.crowded
        return small or self.antennas == 1 or not self.channel.has_angles

    @cached_property
    def grid(self) -> Grid:
        """The grid and the search window in bins."""
        (first, last), doppler, told = self._delay_window, self._largest_doppler, self.search.whole_bins is not False
        return Grid(
            delay_bins=self.delay_bins,
            doppler_bins=self.doppler_bins,
            prefix=self._prefix,
            centred=self.subcarriers == "centred",
            min_delay=first,
            max_delay=last,
            max_doppler=max(0.5, doppler, round(doppler) if self.whole_bins is True else 0),
            frame=self.frame,
            rolloff=self.rolloff,
            doppler_rolloff=self.doppler_rolloff,
            whole_delays=told and self.site.whole_delays,
            whole_dopplers=told and self.site.whole_dopplers,
            streams=self.users * self.tx_antennas,
            tx_antennas=self.tx_antennas,
        )

    @property
    def _prefix(self) -> float:
        samples = self.cp_us * self.bins_per_us
        return float(round(samples)) if abs(samples - round(samples)) <= _WHOLE_PREFIX else samples

    @property
    def _delay_window(self) -> tuple[float, float]:
        if self.search.delay_us:
            return self.search.delay_us[0] * self.bins_per_us, self.search.delay_us[1] * self.bins_per_us
        if in_bins := self.whole_search().delay_bins:
            return in_bins
        # On slots with a prefix each, rounding would move the guard of transmitters that are released.
        return 0.0, self.cp_us * self.bins_per_us if FRAMES[self.frame].slots_apart else self._prefix

    @property
    def _largest_doppler(self) -> float:
        if self.search.doppler_hz is not None:
            return self.search.doppler_hz * self.bins_per_hz
        if (in_bins := self.whole_search().doppler_bins) is not None:
            return in_bins
        return self.channel.searched_doppler_hz(self.site, self.doppler_bins) * self.bins_per_hz

    def hardware_faults(self) -> list[str]:
        """What the radios add, in words."""
        faults = {
            f"an amplifier at {self.amplifier_backoff_db} dB of back-off": self.amplifier_backoff_db is not None,
            f"phase noise of {self.phase_noise_hz:g} Hz linewidth": self.phase_noise_hz,
        }
        stages = [f"{stage.in_words()} at the {end}" for end, stage in self.hardware or ()]
        return [*(fault for fault, present in faults.items() if present), *stages]

    @property
    def clock(self) -> Clock:
        """When the samples are taken."""
        return Clock(self.grid, self.bins_per_us * 1e6)

    @cached_property
    def stages(self) -> Hardware:
        """`hardware`, with the amplifier of `amplifier_backoff_db` as the sender's last stage."""
        hardware = self.hardware or Hardware()
        if self.amplifier_backoff_db is None:
            return hardware
        return replace(hardware, sender=(*hardware.sender, Rapp(self.amplifier_backoff_db, self.amplifier_smoothness)))

    def whole_search(self) -> Search:
        """`search`, with the limits that follow from a channel in bins. It holds without that channel."""
        search, window = self.search, self.channel.window_bins
        if window and not (search.delay_us or search.delay_bins):
            search = replace(search, delay_bins=(0.0, float(window[0])))
        if window and search.doppler_hz is None and search.doppler_bins is None:
            search = replace(search, doppler_bins=float(window[1]))
        return search

    def in_frame(self, frame: str, keep_pulses: bool = True) -> "Scenario":
        """The same scenario with another frame."""
        pulses: dict[str, Any] = {} if keep_pulses else {"rolloff": 0, "doppler_rolloff": 0}
        with warnings.catch_warnings(action="ignore"):  # its file's notes have been heard
            return replace(self, frame=frame, **pulses)

    def by_content(self) -> dict[str, Any]:
        """Plain values on which two scenarios agree if they give the same frames and receivers."""
        mapping = self.to_mapping() | {"channel": self.channel.by_content()}
        if self.hardware:
            mapping["hardware"] = self.hardware.by_content()
        return {key: value for key, value in mapping.items() if key != "defaults"}

    def _check_senders(self) -> None:
        if self.users * self.tx_antennas > MAX_STREAMS:
            raise InputError(
                f"users × tx_antennas is {self.users * self.tx_antennas}; the limit is {MAX_STREAMS} streams"
            )
        if self.user_power_db and len(self.user_power_db) != self.users:
            raise InputError(
                f"user_power_db has {len(self.user_power_db)} entries, and users is {self.users}; "
                "give one for each user"
            )

    def _check_carrier(self) -> None:
        carrier_hz, bandwidth_hz = self.carrier_ghz * 1e9, self.bins_per_us * 1e6
        is_radio = carrier_hz >= max(_LOWEST_CARRIER_HZ, bandwidth_hz / _WIDEST_BAND)
        if self.speed_kmh and not (is_radio or self.channel.in_bins):
            warnings.warn(
                f"a band of {bandwidth_hz:.4g} Hz at {carrier_hz:.4g} Hz is simulated as narrowband radio: the Doppler "
                f"is speed·carrier/c with the speed of light, here {self.site.max_doppler_hz:.3g} Hz, and time is not "
                "scaled. For sound, give the Doppler in bins with channel.kind: taps and channel.max_doppler",
                stacklevel=1,
            )

    def _check_frame(self) -> None:
        grid = self.grid
        if grid.pulsed and not (grid.format.takes_pulses and grid.centred):
            raise InputError(
                f"a roll-off needs frame: rcp and subcarriers: centred, found {self.frame} and {self.subcarriers}; "
                "set those, or rolloff and doppler_rolloff to 0"
            )
        if grid.padding >= self.delay_bins:
            raise InputError(f"{grid.padding} zeros fill a slot of {self.delay_bins} samples; shorten cp_us")

    def _check_window(self) -> None:
        grid, search = self.grid, self.whole_search()
        if math.ceil(grid.max_delay) - math.floor(grid.min_delay) >= self.delay_bins:
            raise InputError(
                f"the delay window spans {grid.max_delay - grid.min_delay:.4g} of {self.delay_bins} bins, so "
                "delays would alias; "
                + (
                    "lower channel.max_delay or search.delay_bins, or raise delay_bins"
                    if search.delay_bins
                    else "shorten cp_us or search.delay_us, or lower subcarrier_khz"
                )
            )
        if 2 * grid.max_doppler >= self.doppler_bins:
            raise InputError(
                f"the Doppler window spans {2 * grid.max_doppler:.4g} of {self.doppler_bins} bins, so Dopplers "
                "would alias; "
                + (
                    "lower channel.max_doppler or search.doppler_bins, or raise doppler_bins"
                    if search.doppler_bins
                    else "lower speed_kmh or search.doppler_hz, or raise subcarrier_khz"
                )
            )

    def _check_paths(self, extent: Extent) -> None:
        slack = 1e-9
        if extent.max_delay_us > max(self.cp_us, self.grid.prefix / self.bins_per_us) + slack:
            needed = math.ceil(extent.max_delay_us * 1e4 - slack) / 1e4
            raise InputError(
                f"a delay of {extent.max_delay_us:g} us lies beyond the prefix of {self.cp_us:g} us; "
                f"set cp_us to {needed:.10g} or more"
            )
        first, last = (end / self.bins_per_us for end in self._delay_window)
        rounding = slack if self.search.delay_us or self.search.delay_bins else _WHOLE_PREFIX / self.bins_per_us
        if extent.min_delay_us < first - slack or extent.max_delay_us > last + rounding:
            raise InputError(
                f"delays from {extent.min_delay_us:g} to {extent.max_delay_us:g} us lie outside the search "
                f"window [{first:g}, {last:g}]; widen search.{'delay_bins' if self.search.delay_bins else 'delay_us'}"
            )
        if extent.max_doppler_hz * self.bins_per_hz > self.grid.max_doppler + slack:
            key = "doppler_hz" if self.search.doppler_bins is None else "doppler_bins"
            needed = extent.max_doppler_hz * (1 if self.search.doppler_bins is None else self.bins_per_hz)
            raise InputError(
                f"a Doppler of {extent.max_doppler_hz:g} Hz lies outside the search window of "
                f"±{self.grid.max_doppler / self.bins_per_hz:.0f} Hz; set search.{key} to "
                f"{math.ceil(needed - slack)} or more"
            )
