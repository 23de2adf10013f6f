import random

from prftps_lab.testbed import free_port


def test_a_port_that_is_not_bound_yet_is_not_handed_out_again(monkeypatch):
    first, draw = free_port(), random.SystemRandom().randrange
    unlucky = [first]
    monkeypatch.setattr(
        random.SystemRandom, "randrange", lambda _, *span: unlucky.pop() if unlucky else draw(*span)
    )
    assert free_port() != first and not unlucky
