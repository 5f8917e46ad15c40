import numpy as np
import pytest
from scipy.stats import binomtest

from otfs_torch.benchmark.measures.intervals import ber_interval, margin_db, rate_interval

BITS = 2048
CHANNELS = {
    "independent errors": (lambda rng, n: rng.binomial(BITS, 1e-3, n), 1e-3),
    "rare single errors": (lambda rng, n: rng.binomial(BITS, 3e-6, n), 3e-6),
    "fading": (lambda rng, n: rng.binomial(BITS, rng.beta(0.1, 19.9, n)), 5e-3),
    "rare lost frames": (lambda rng, n: rng.binomial(BITS, 0.4 * (rng.random(n) < 0.004)), 1.6e-3),
    "lost frames over a floor": (lambda rng, n: rng.binomial(BITS, 1e-3 + 0.1 * (rng.random(n) < 0.01)), 2e-3),
}


def interval(errors):
    return ber_interval(
        len(errors), BITS, errors.sum(), np.square(errors).sum(), errors.max(), np.count_nonzero(errors)
    )


@pytest.mark.parametrize(
    ("name", "frames"), [(name, 500) for name in CHANNELS] + [("fading", 50), ("independent errors", 5)]
)
def test_coverage(name, frames):
    rng, (draw, truth) = np.random.default_rng(0), CHANNELS[name]
    ends = np.array([interval(draw(rng, frames)) for _ in range(1000)])
    assert np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1])) >= 0.935


def test_it_is_not_needlessly_wide():
    errors = np.random.default_rng(0).binomial(BITS, 1e-2, 1000)
    exact = binomtest(int(errors.sum()), 1000 * BITS).proportion_ci()
    low, high = interval(errors)
    assert high - low < 1.25 * (exact.high - exact.low)


def test_no_errors_give_a_limit_from_the_frames():
    assert interval(np.zeros(1000)) == pytest.approx((0, 3 / 1000), 0.01)


@pytest.mark.parametrize("events", [1, 17, 50])
def test_rates_have_the_exact_interval(events):
    assert rate_interval(events, 50) == pytest.approx(tuple(binomtest(events, 50).proportion_ci()))


def test_margins_in_db_cover_the_mean():
    draws = np.random.default_rng(0).gamma(4, 0.25, (1000, 200))
    inside = [abs(10 * np.log10(x.mean())) < margin_db(200, x.sum(), 200 * x.var()) for x in draws]
    assert np.mean(inside) == pytest.approx(0.95, abs=0.02)
