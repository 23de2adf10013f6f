"""Named arrays, weights, bounds, callbacks and counters, over real sockets."""

import numpy as np
import pandas as pd
import pytest

import prftps
from support import kinds


def bowl(centre):
    return lambda x: (np.sum((x - centre) ** 2), 2 * (x - centre))


async def failure_of(call):
    with pytest.raises(prftps.AverageError) as caught:
        await call
    return str(caught.value)


async def test_named_arrays_and_weights_agree_with_numpy_in_one_average(cluster):
    rows, weights = np.random.default_rng(0).normal(size=(3, 2, 2)), [3, 0.5, 40]

    async def work(index, peer):
        own = dict([("w", rows[index]), ("b", index)][:: 1 if index else -1])
        counts = [peer.rounds]
        plain = await peer.average(own)
        counts.append(peer.rounds)
        assert plain["w"] == pytest.approx(rows.mean(axis=0), abs=1e-15) and plain["b"] == 1
        for options in [{}, {"exact": True}, {"bound": 200, "resolution": 1e-6}]:
            mean = await peer.average(own, weight=weights[index], **options)
            counts.append(peer.rounds)
            error = options.get("resolution", 1e-15)
            assert mean["w"] == pytest.approx(np.average(rows, 0, weights), abs=error)
        assert len(set(np.diff(counts))) == 1
        return await peer.average(index or np.nan, weight=index)  # a site with no rows

    assert await cluster(work) == [pytest.approx(5 / 3)] * 3


async def test_each_disagreement_and_bad_weight_fails_everywhere_and_the_peer_goes_on(cluster):
    async def work(index, peer):
        for odd in [{"b": [1, 2], "c": [3]}, {"a": [1], "b": [2, 3]}, [1, 2, 3]]:
            assert "names" in await failure_of(peer.average({"a": [1, 2], "b": [3]} if index else odd))
        assert "weight" in await failure_of(peer.average([1], weight=1) if index else peer.average([1, 1]))
        assert "negative" in await failure_of(peer.average(1, weight=5 if index else -1))
        for weight in (0, 1e-15):
            assert "zero" in await failure_of(peer.average(1, weight=weight))
        return await peer.average(index, weight=1e-15, exact=True)

    assert await cluster(work) == [pytest.approx(1)] * 3


@pytest.mark.parametrize("solver", [{}, {"method": "gd", "step": 0.4}])
async def test_agents_with_different_bounds_are_all_told_even_if_none_would_bind(cluster, solver):
    async def work(index, peer):
        for odd in (None, (-9, [9, 8])):
            call = peer.minimize(bowl(index), [0, 0], bounds=(-9, 9) if index else odd)
            assert "same `bounds`" in await failure_of(call)
        bounds = (0.0, [0.5, 9]) if index else ([-0.0, 0], np.array([0.5, 9]))
        fit = await peer.minimize(bowl(index), [0, 0], bounds=bounds)
        return [*fit.x, fit.value]

    assert await cluster(work, tables={"solver": solver}) == [pytest.approx([0.5, 1, 4 / 3 + 0.25])] * 3


async def test_a_resumed_trace_repeats_no_row_and_a_new_run_begins_a_new_one(cluster, tmp_path):
    async def work(index, peer):
        def see(x):
            seen.append((peer.rounds, peer.frames, peer.bytes, *x))
            if len(seen) == fails_at and index == 0:
                raise KeyError

        seen = []
        await peer.minimize(bowl(index), [5, 7], callback=see)
        peer.trace([1, 2, 3])
        return np.array(seen)

    def run():
        solver = {"method": "gd", "step": 0.1, "max_iterations": 8, "tolerance": 0}
        return cluster(work, tables={"solver": solver}, options=lambda index: {"trace": True})

    path, fails_at = tmp_path / "agent-0" / "trace.csv", 4
    assert kinds(await run()) == [KeyError, prftps.PeerError, prftps.PeerError]
    before, fails_at = path.read_text().splitlines()[1:], None
    path.write_text(path.read_text() + "5,1")  # as a crash would leave it
    seen, *_ = await run()
    table = pd.read_csv(path, float_precision="round_trip")
    assert len(before) == 4 and path.read_text().splitlines()[1:5] == before
    assert list(table) == ["iteration", "rounds", "bytes", "time", "x[0]", "x[1]", "x[2]"]
    assert table.iteration.tolist() == list(range(1, 10)) and table.iloc[-1, 4:].tolist() == [1, 2, 3]
    assert np.array_equal(table[["rounds", "x[0]", "x[1]"]][:8], seen[:, [0, 3, 4]])
    assert (table[["rounds", "bytes", "time"]][:8].diff()[1:] > 0).all(axis=None)
    seen, *_ = await run()
    assert (np.diff(seen[:, :3], axis=0) > 0).all()
    assert len(pd.read_csv(path)) == 9 and path.read_text().splitlines()[1:5] != before


async def test_a_minimisation_with_one_site_in_float32_resumes(cluster):
    async def work(index, peer):
        def fun(x):
            return bowl(np.float32(index + 0.1))(x if index else x.astype(np.float32))

        fit = await peer.minimize(fun, [5, 7])
        if broken and index == 0:
            raise KeyError
        return await peer.average(fit.x * fit.converged)

    broken = True
    assert kinds(await cluster(work)) == [KeyError, prftps.PeerError, prftps.PeerError]
    broken = False
    assert await cluster(work) == [pytest.approx([1.1, 1.1])] * 3
