"""The decoder, the limits, sweeps of the code rate, and link adaptation."""

import math

import numpy as np
import pytest
import torch
from scipy import special

import otfs_torch as otfs
from otfs_torch.benchmark.counting.link_adaptation import Trial, best_scheme, share_delivered
from otfs_torch.benchmark.measures.information import mutual_information
from otfs_torch.benchmark.planning.schemes import Scheme
from otfs_torch.phy.coding import NrMapping, TransportCode
from otfs_torch.phy.mcs import MCS_TABLE, MCS_TABLES
from tests.helpers import received, scores

SMALL = {"base": "siso", "delay_bins": 32, "doppler_bins": 8}
FLAGS = "--scenario siso --set delay_bins=32 --set doppler_bins=8"
FLAT = {
    "base": "siso",
    "delay_bins": 16,
    "doppler_bins": 4,
    "channel": {"kind": "taps", "delays": [0], "dopplers": [0]},
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|leaves out)")


def noisy(code, snr_db, frames):
    generator, snr = torch.Generator().manual_seed(0), 10 ** (snr_db / 10)
    payload = torch.randint(2, (frames, code.payload_bits), generator=generator, dtype=torch.int8)
    bits = code.encode(payload)
    return payload, bits, 2 * snr * (2 * bits - 1 + torch.randn(bits.shape, generator=generator) * snr**-0.5)


@pytest.mark.parametrize(
    ("bits", "rate", "snr_db"), [(600, 0.2, -3.4), (900, 1 / 3, -1), (700, 0.5, 1.4), (1000, 0.9, 6.7)]
)
def test_the_decoder_loses_no_more_blocks_than_sionnas(bits, rate, snr_db):
    code = TransportCode(bits, rate)
    from sionna.phy.fec.ldpc import LDPC5GDecoder

    payload, sent, llr = noisy(code, snr_db, 100)
    theirs = LDPC5GDecoder(code._codec(llr.device)[0], num_iter=20)(code.code_blocks(llr))
    found = code.feedback(llr)
    lost = (found.payload != payload).any(1)
    assert 0 < lost.sum() <= (theirs != payload).any(1).sum() < 70
    right = found.settled & ~lost  # a short code has a few codewords near each one
    assert (lost & found.settled).sum() <= 2 and torch.equal(found.extrinsic[right] > 0, sent[right] > 0)
    assert torch.equal(code.decode(llr[7:9]), found.payload[7:9])  # whatever else is in the batch


def test_a_block_of_which_nothing_is_known_is_not_settled():
    assert not TransportCode(600, 0.5).feedback(torch.zeros(1, 600)).settled.any()


def test_feedback_gives_each_frame_what_it_would_get_alone():
    link = otfs.load_method("unfolded_ep:turbo=3", SMALL, qam=16, code_rate=0.5)
    with torch.no_grad():
        frames = link.simulate(6, 13.0, seed=2)
        together = received(link, frames)
        alone = [received(link, link.simulate(1, 13.0, 2, start)) for start in range(6)]
    lost = (together.payload != frames.payload).any(1)
    assert 0 < lost.sum() < 6
    assert torch.equal(torch.cat([result.payload for result in alone])[~lost], together.payload[~lost])
    torch.testing.assert_close(
        torch.cat([result.paths.energy for result in alone]), together.paths.energy, rtol=0.02, atol=0
    )


@pytest.mark.parametrize("scenario", [SMALL, "small", SMALL | {"base": "mimo"}, SMALL | {"users": 3, "antennas": 2}])
@pytest.mark.parametrize("snr_db", [5, 20])
def test_the_cells_give_the_whole_frames_determinant(scenario, snr_db):
    paths = otfs.load_method("no_pilot", scenario).simulate(4, 0.0).paths
    matrix = paths.matrix().flatten(1, 2).to(torch.complex128)
    exact = torch.logdet(torch.eye(len(matrix[0])) + matrix @ matrix.mH * 10 ** (snr_db / 10)).real / 256 / math.log(2)
    assert float(mutual_information(paths, 10 ** (-snr_db / 10)).mean()) == pytest.approx(float(exact.mean()), rel=0.02)


def test_the_limits_meet_their_closed_forms_on_flat_rayleigh_fading():
    (row,) = otfs.evaluate("one_tap", FLAT, snr=10, frames=6000, code_rate=0.5).rows
    rates = np.linspace(0, 8, 1000)
    assert row["capacity"] == pytest.approx(math.exp(0.1) * special.exp1(0.1) / math.log(2), rel=0.02)
    assert row["outage_bound"] == pytest.approx(np.max(rates * np.exp(-(2**rates - 1) / 10)), rel=0.03)
    assert row["throughput"] < row["gmi"] < row["capacity"]


@pytest.mark.parametrize(("qam", "snr_db", "known"), [(2, 0, 0.7215), (4, 0, 0.9719), (4, 5, 1.7184), (16, 10, 3.1636)])
def test_the_gmi_in_white_noise_is_the_bicm_capacity(qam, snr_db, known):
    white = {
        "base": "siso",
        "speed_kmh": 0,
        "channel": {"delays_us": 0, "powers_db": 0, "angles_deg": 0, "fading": "fixed"},
    }
    (row,) = otfs.evaluate("lmmse", white, snr=snr_db, qam=qam, frames=64).rows
    assert row["gmi"] == pytest.approx(known, abs=0.012) and row["capacity"] is None


def test_the_gmi_is_of_the_first_256_frames():
    first, longer = (otfs.evaluate("one_tap", FLAT, snr=5, frames=frames).rows[0] for frames in (256, 700))
    assert first["gmi"] == longer["gmi"] and first["ber"] != longer["ber"]


def test_runs_of_different_rates_extend_and_merge(evaluate, counted):
    common = f"{FLAGS} --methods one_tap --snr 6 --frames 8"
    whole = evaluate(f"{common} --code-rate 1/3,1/2,3/4", figures=True)
    assert [float(row["code_rate"]) for row in whole] == pytest.approx([1 / 3, 0.5, 0.75])
    evaluate(f"{common} --code-rate 3/4,1/3", out="grown")
    evaluate(f"{common} --code-rate 1/2", out="half")
    assert evaluate("--from grown,half") == whole
    counted.clear()
    assert evaluate(f"{common} --code-rate 1/2", out="grown") == whole and len(counted) == 8
    assert evaluate("--config grown/config.yaml") == whole


def test_a_coded_run_ranks_by_its_block_errors():
    """OFDM's fades cost it bits, which the code brings back. A linear detector spreads them over all of OTFS's."""
    results = otfs.evaluate(
        ["one_tap", "one_tap:waveform=ofdm"], SMALL, snr="4:4:20", frames=96, code_rate=0.4, qam=16, target_ber=0.1
    )
    first, second = results.leaderboard
    assert first["method"] == "one_tap:waveform=ofdm" and first["bler_snr_db"] < second["bler_snr_db"]
    assert "SNR for BLER 0.1" in str(results) and "for BER" not in str(results)
    (chart,) = (chart for chart in results.charts() if chart.name.startswith("throughput"))
    assert [curve.label for curve in chart.curves if curve.kind == "bound"] == ["Ergodic capacity", "Outage bound"]


def test_the_table_is_that_of_the_standard():
    TransportCode(600, 0.5)
    from sionna.phy.nr.utils import decode_mcs_index

    bits, rates = decode_mcs_index(torch.arange(28), table_index=2, is_pusch=False)
    assert [(2**order, rate) for order, rate in zip(bits.tolist(), rates.tolist(), strict=True)] == list(MCS_TABLE)


@pytest.mark.parametrize("table", ["nr", "all"])
@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
@pytest.mark.parametrize("snr", [0.3, 5, 100, 1e4])
def test_the_search_finds_the_best_scheme_however_good_the_receiver_is(table, share, snr):
    fading = torch.rand(1024, generator=torch.Generator().manual_seed(0), dtype=torch.float64) + 0.2
    information = {rank: rank * (1 + snr * fading / rank).log2() for rank in (1, 2)}
    schemes = [Scheme(*mcs, rank) for mcs in MCS_TABLES[table] for rank in information]

    def run(scheme, frames):
        needed = scheme.efficiency / share * (1 + 0.2 * (scheme.rate - 0.75) ** 2)
        return Trial(scheme.efficiency, float((information[scheme.rank][:frames] < needed).sum()))

    def throughput(scheme):
        return scheme.efficiency * (1 - run(scheme, 1024).lost / 1024)

    assert throughput(best_scheme(schemes, run, information)) >= 0.96 * max(map(throughput, schemes))


def test_the_search_goes_on_past_two_rates_that_lose_as_many_blocks():
    information = {1: torch.rand(1024, generator=torch.Generator().manual_seed(0), dtype=torch.float64) + 5}
    schemes = [Scheme(16, rate, 1) for rate in (0.75, 0.79, 0.83, 0.87)]
    lost = dict(zip(schemes, (0, 0.2, 0.45, 0.45), strict=True))
    assert best_scheme(schemes, lambda x, frames: Trial(x.efficiency, frames * lost[x]), information).rate == 0.75


def test_link_adaptation_gives_a_row_for_each_method_and_snr(evaluate, workdir, capsys):
    flags = f"{FLAGS} --adapt --methods one_tap,ofdm:pdr_db=auto --snr 8,20 --frames 32"
    rows = evaluate(flags, out="run", figures=True)
    assert [(row["method"], row["snr_db"]) for row in rows] == [
        (m, s) for m in ("one_tap", "ofdm:pdr_db=auto") for s in ("8", "20")
    ]
    assert all((int(row["qam"]), float(row["code_rate"])) == MCS_TABLE[int(row["mcs"])] for row in rows)
    assert int(rows[0]["mcs"]) < int(rows[1]["mcs"]) and (workdir / "run/figures/throughput_snr_adapted.png").exists()
    assert all(0.3 < float(row["throughput"]) / float(row["outage_bound"]) < 1 for row in rows)
    assert evaluate("--config run/config.yaml", out="run") == rows


def test_an_entry_that_cannot_be_built_is_left_out_with_a_note():
    with pytest.warns(UserWarning, match="cannot build"):
        otfs.evaluate("one_tap", FLAT | {"delay_bins": 8}, snr=-12, frames=4, adapt=True)
    with pytest.raises(otfs.InputError, match="leave out --qam"):
        otfs.evaluate("one_tap", FLAT, qam=16, adapt=True)


def test_dense_constellations_do_not_floor():
    assert scores("no_pilot", 50, 16, "siso", qam=256)[0] < 1e-4
    assert scores("unfolded_ep", 38, 8, "siso", qam=256)[0] < 1e-2
    assert scores("ofdm_ici", 35, 8, "siso", qam=16)[1] < -42


@pytest.mark.parametrize("spread", [1.0, 0.0])
def test_the_channels_information_takes_the_luck_out_of_few_frames(spread):
    misses = []
    for seed in range(100):
        generator = torch.Generator().manual_seed(seed)
        luck = torch.randn(1024, generator=generator)
        lost = float((luck[:32] < -0.524).sum())  # 30% of all
        misses.append(share_delivered(spread * luck, 32, lost) - 0.7)
    assert abs(np.mean(misses)) < 0.1 and np.std(misses) < (0.04 if spread else 0.11)  # counting alone gives 0.081


@pytest.mark.parametrize(("bits", "rate"), [(2048, 120 / 1024), (2048, 193 / 1024), (600, 0.1)])
def test_a_low_rate_repeats_the_whole_circular_buffer(bits, rate):
    code, generator = TransportCode(bits, rate), torch.Generator().manual_seed(0)
    payload = torch.randint(2, (8, code.payload_bits), generator=generator, dtype=torch.int8)
    sent, encoder = code.encode(payload), code._codec(payload.device)[0]
    words, length = code.code_blocks(sent).numpy(), encoder.n_cb_comp
    assert np.array_equal(words[:, length:], words[:, : max(bits - length, 0)])
    whole = np.concatenate([payload, np.zeros((8, encoder.k_filler)), words[:, encoder.k - 2 * encoder.z : length]], 1)
    rows = (whole.shape[1] - encoder.k_ldpc) // encoder.z * encoder.z
    assert not (encoder.pcm.tocsr()[:rows, : whole.shape[1]] @ whole.T % 2).any()
    variance = 1 / (2 * rate * 10**0.35)  # an Eb/N0 of 3.5 dB
    llr = 2 * (2 * sent - 1 + variance**0.5 * torch.randn(sent.shape, generator=generator)) / variance
    assert (code.decode(llr) == payload).all(1).sum() >= 7


def test_5gs_interleaver_is_sionnas_and_then_alternates_between_the_layers():
    code = TransportCode(1200, 0.5, nr=NrMapping(4, layers=2))
    from sionna.phy.fec.ldpc import LDPC5GEncoder

    payload = torch.randint(2, (2, 600), generator=torch.Generator().manual_seed(0), dtype=torch.int8)
    symbols = LDPC5GEncoder(600, 1200, num_bits_per_symbol=4)(payload.float()).view(2, -1, 4)
    assert torch.equal(code.encode(payload).float(), torch.cat([symbols[:, 0::2], symbols[:, 1::2]], 1).flatten(1))


def test_free_schemes_and_the_rank_have_their_columns_and_the_bounds_of_all_antennas(evaluate, refusal):
    flags = f"{FLAGS} --set tx_antennas=2 --set antennas=1 --methods one_tap --adapt --snr 25 --frames 8"
    (full,), (free,) = evaluate(flags), evaluate(f"{flags} --mcs-table all --adapt-rank --interleaver nr", out="run")
    assert [(row["mcs_table"], row["rank"], bool(row["mcs"])) for row in (full, free)] == [
        ("nr", "", True),
        ("all", "1", False),
    ]
    assert float(free["throughput"]) > 1.5 * float(full["throughput"]) and free["outage_bound"] == full["outage_bound"]
    (longer,) = evaluate("--config run/config.yaml --frames 12", out="run")
    assert (longer["qam"], longer["code_rate"], longer["frames"]) == (free["qam"], free["code_rate"], "12")
    assert "mcs_table" in refusal(lambda own: evaluate(own, out="run"), flags)
    assert "without --adapt" in refusal(evaluate, "--mcs-table all")
