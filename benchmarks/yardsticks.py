"""Two other simulators, to give our times a scale."""

import numpy as np
import torch

import otfs_torch as otfs


def numpy_frame(rng: np.random.Generator, snr_db: float = 0.0) -> int:
    """One 4-QAM frame of the paper's system in plain NumPy, as one would first write it. Returns its bit errors."""
    bins, slots, antennas, prefix = 64, 16, 32, 9.6
    m, n = np.arange(bins)[:, None], np.arange(slots)

    def through(s, delay, doppler):
        delayed = np.fft.ifft(np.fft.fft(s, axis=0) * np.exp(-2j * np.pi * m * delay / bins), axis=0)
        return delayed * np.exp(2j * np.pi * doppler * (n + m / (bins + prefix)) / slots)

    def back(r, delay, doppler):
        turned = r * np.exp(-2j * np.pi * doppler * (n + m / (bins + prefix)) / slots)
        return np.fft.ifft(np.fft.fft(turned, axis=0) * np.exp(2j * np.pi * m * delay / bins), axis=0)

    def peak(profile, origin, shifts, template):
        coarse = shifts[np.abs(profile[origin + shifts]).argmax()]
        fine = coarse + np.linspace(-0.5, 0.5, 101)
        return fine[np.abs(template(fine).conj().T @ profile).argmax()]

    bits = rng.integers(0, 2, (2, bins, slots))
    pilot = ((m == bins // 2) | (n == slots // 2)) * np.sqrt(bins * slots / (1 + 10**0.5) / (bins + slots - 1))
    data = (1 - 2 * bits[0] + 1j * (1 - 2 * bits[1])) * np.sqrt(0.5 / (1 + 10**-0.5))
    sent, known = (np.fft.ifft(x, axis=1, norm="ortho") for x in (data + pilot, pilot))
    powers = 10 ** (np.array([0, -1, -5, -7]) / 10)
    gains = np.sqrt(powers / powers.sum()) * np.exp(2j * np.pi * rng.random(4))
    vectors = np.exp(1j * np.pi * np.outer(np.sin(np.radians([10, 42, -25, 24])), np.arange(antennas)))
    shifts = zip(np.array([0, 0.9, 2.4, 3]) * 1.92, 1.676 * np.cos(2 * np.pi * rng.random(4)), strict=True)
    received = (gains * vectors.T) @ np.array([through(sent, *shift).ravel() for shift in shifts])
    received += rng.standard_normal((antennas, 2 * bins * slots)).view(complex) * np.sqrt(10 ** (-snr_db / 10) / 2)

    combined, energy = 0, 0
    for beam in (vectors.conj() @ received / antennas).reshape(4, bins, slots):
        grid = np.fft.fft(beam, axis=1, norm="ortho")

        def doppler_template(k):
            return np.fft.fft(known.sum(0)[:, None] * np.exp(2j * np.pi * np.outer(n, k) / slots), axis=0)

        doppler = peak(grid.mean(0), slots // 2, np.arange(-2, 3), doppler_template)
        delay = peak(
            grid.mean(1),
            bins // 2,
            np.arange(11),
            lambda d, k=doppler: (
                np.fft.ifft(np.fft.fft(known[:, :1], axis=0) * np.exp(-2j * np.pi * m * d / bins), axis=0)
                * np.exp(2j * np.pi * k * m / (bins + prefix) / slots)
            ),
        )
        undone = back(beam, delay, doppler)
        gain = np.vdot(known, undone) / np.vdot(known, known)
        combined, energy = combined + gain.conj() * undone, energy + abs(gain) ** 2
    symbols = np.fft.fft(combined / energy, axis=1, norm="ortho") - pilot
    return int(np.sum((np.array([symbols.real, symbols.imag]) < 0) != bits))


class SionnaOfdm:
    """The link of `ofdm` on a TDL, in Sionna: the same grid, array, pilots, covariances, estimator and equaliser.

    With `in_time` the channel acts on the samples, as ours does. Without, no subcarrier leaks into another.
    """

    def __init__(self, scenario: otfs.Scenario, in_time: bool = True) -> None:
        from sionna.phy import channel, mapping, mimo, ofdm

        self.link = otfs.load_method("ofdm", scenario)
        sender, grid, spacing = self.link.transmitter, scenario.grid, scenario.subcarrier_khz * 1e3
        pilot = sender.waveform.from_spectrum(sender.pilot_spectrum)
        at = pilot.abs() > 0.1
        self.grid = ofdm.ResourceGrid(
            *grid.shape,
            spacing,
            cyclic_prefix_length=round(grid.prefix),
            pilot_pattern=ofdm.PilotPattern(at[None, None], pilot[at][None, None]),
        )
        speed = scenario.speed_kmh / 3.6
        fading = channel.tr38901.TDL(
            scenario.channel.profile,
            scenario.channel.delay_spread_ns * 1e-9,
            scenario.carrier_ghz * 1e9,
            min_speed=speed,
            max_speed=speed,
            num_rx_ant=scenario.antennas,
        )
        self.channel = channel.OFDMChannel(fading, self.grid)
        if in_time:
            through = channel.TimeChannel(fading, self.grid.bandwidth, self.grid.num_time_samples, l_min=-1, l_max=3)
            modulate = ofdm.OFDMModulator(round(grid.prefix))
            demodulate = ofdm.OFDMDemodulator(grid.delay_bins, -1, round(grid.prefix))
            self.channel = lambda symbols, noise: demodulate(through(modulate(symbols), noise))
        # Paths that are spread evenly over the search window.
        times, cells = ((torch.arange(size)[:, None] - torch.arange(size)) / size for size in grid.shape)
        in_slots = torch.sinc(2 * grid.max_doppler * times).cfloat()
        in_band = torch.sinc(grid.max_delay * cells) * torch.exp(-1j * torch.pi * grid.max_delay * cells)
        self.estimator = ofdm.LMMSEChannelEstimator(self.grid, in_slots, in_band, order="f-t")
        self.source, self.mapper = mapping.BinarySource(), mapping.Mapper("qam", 2)
        self.place, self.demapper = ofdm.ResourceGridMapper(self.grid), mapping.Demapper("app", "qam", 2, hard_out=True)
        self.equaliser = ofdm.LMMSEEqualizer(self.grid, mimo.StreamManagement(np.array([[1]]), 1))

    @torch.no_grad()
    def __call__(self, frames: int) -> int:
        """The bit errors of a batch at 10 dB."""
        noise = torch.tensor(0.1)
        bits = self.source([frames, 1, 1, 2 * self.grid.num_data_symbols])
        received = self.channel(self.place(self.mapper(bits)), noise)
        symbols, variance = self.equaliser(received, *self.estimator(received, noise), noise)
        return int((self.demapper(symbols, variance) != bits).sum())


@torch.no_grad()
def interpolation_errors_db(frames: int = 512) -> tuple[float, float]:
    """The NMSE of the one-tap response, ours and Sionna's, from the same samples: TDL-C at 60 km/h and 10 dB."""
    theirs = SionnaOfdm(otfs.load_scenario("tdl_c", speed_kmh=60), in_time=False)
    link, grid = theirs.link, theirs.link.scenario.grid
    batch, ascending = link.simulate(frames, 10.0), link.transmitter.waveform.from_cells

    def response(paths: otfs.Paths) -> torch.Tensor:
        mean = grid.sample_ramp(paths.doppler).mean(-1) * paths.weights[..., 0]
        return ascending((grid.slot_ramp(paths.doppler).mT * mean.unsqueeze(1)) @ grid.delay_ramp(paths.delay))

    received = ascending(torch.fft.fft(batch.observation.samples, norm="ortho")).unsqueeze(1)
    truth, ours = response(batch.paths), response(link.estimate(batch.observation))
    sionnas = theirs.estimator(received, torch.tensor(0.1))[0].view_as(truth)
    ours_db, sionnas_db = (20 * ((x - truth).norm() / truth.norm()).log10().item() for x in (ours, sionnas))
    return ours_db, sionnas_db


def sionna_decoder(code):
    """Sionna's decoder of a link's code, from a frame's LLRs to its payload."""
    from sionna.phy.fec.ldpc import LDPC5GDecoder

    decoder = LDPC5GDecoder(code._codec(torch.device("cpu"))[0], num_iter=20)
    return lambda llr: decoder(code.code_blocks(llr)).view(len(llr), -1)
