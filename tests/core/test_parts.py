"""An average in parts: each has its own flag."""

from functools import partial

import numpy as np
import pytest

from memory_network import Network
from prftps.core import encoding
from prftps.core.averaging import Request
from support import SCHEDULES, names, ring, same_bits


def in_parts(values, sizes, exact):
    return (yield Request(lambda: values, exact=exact, divisor=1, parts=sizes)).checked()


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("exact", "long"), [(False, 40_000), (True, 1500)])
def test_an_unusable_part_is_noise_to_all_and_spoils_no_other(monkeypatch, schedule, exact, long):
    sizes, form, decoded = (2, long, 1, 3), encoding.Wide if exact else encoding.Narrow, []

    def recording(self, total, divisor, decode=form.decode):
        decoded.append(decode(self, total, divisor))
        return decoded[-1]

    monkeypatch.setattr(form, "decode", recording)
    inputs = np.ones((3, sum(sizes))) * np.repeat([1.0, 5.0, 2.0, 7.0], sizes)
    inputs[1, 7], inputs[0, -1], inputs[2, -2] = np.nan, np.inf, np.nan
    programs = {
        name: partial(in_parts, own, sizes, exact) for name, own in zip(names(3), inputs, strict=True)
    }
    results = list(Network(ring(3), programs, schedule).run().values())
    assert same_bits(results)
    np.testing.assert_array_equal(results[0], np.repeat([3, np.nan, 6, np.nan], sizes))
    # Zeros in place of noise would open the other two agents' sum.
    assert not np.isin(np.concatenate(decoded), [10, 7]).any()
