"""The search for a point's best PDR."""

from otfs_torch.counting.auto_pdr import best_pdr


def test_it_ends_in_a_smooth_valley():
    assert best_pdr(lambda pdr_db: (0, 1000 + (pdr_db + 14) ** 2), -10) == -14


def test_it_steps_back_from_a_cliff_but_never_past_the_default():
    def errors(pdr_db):
        return 0, 9000 if pdr_db < -16 else 1000 + pdr_db

    assert best_pdr(errors, -10) == -14
    assert best_pdr(errors, -16) == -16
