"""What a program may hand to its calls: labelled arrays, layers, whole weights and bounds."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import prftps
from prftps.tasks.given import Unknowns, as_floats
from prftps_lab import simulate

NAMES = "abc"
JOB = {"graph": {"edges": [("a", "b"), ("b", "c"), ("c", "a")]}, "task": {"kind": "custom"}}


def at_each_site(work):
    results = simulate(JOB, program=lambda name, peer: work(NAMES.index(name), peer))
    return [results[name] for name in NAMES]


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"bound": 1e6, "resolution": 1e-3}])
def test_a_weighted_mean_of_exact_sums_is_correctly_rounded(options):
    values, weights = np.random.default_rng(0).integers(-999, 999, (3, 200)), [17, 301, 82]
    values[:, :100] = values[0, :100]
    expected = [float(Fraction(int(total), sum(weights))) for total in weights @ values]

    async def work(site, peer):
        return (await peer.average(values[site], weight=weights[site], **options)).tolist()

    assert at_each_site(work) == [expected] * 3


def test_an_exact_weighted_mean_survives_totals_beyond_float64():
    async def work(site, peer):
        return await peer.average(1.5e308, weight=1, exact=True)

    assert at_each_site(work) == [pytest.approx(1.5e308)] * 3


def test_labels_are_matched_and_each_site_keeps_its_own_order():
    frame = pd.DataFrame(np.arange(9.0).reshape(3, 3) ** 2, ["r", 7, "p"], ["z", "x", "y"])

    async def work(site, peer):
        own = frame.iloc[np.roll(range(3), site), np.roll(range(3), -site)]
        assert np.array_equal(await peer.average(own + site - 1), own)
        named = await peer.average({"row": own.loc[7], "b": site}, weight=1)
        assert np.array_equal(named["row"], own.loc[7]) and named["b"] == 1
        assert np.array_equal(await peer.average([own.x, own.y]), [own.x, own.y])
        for odd in (own.x.rename({7: 8}), own.x.to_numpy()):
            with pytest.raises(prftps.AverageError):
                await peer.average(own.x if site else odd)
        with pytest.raises(prftps.AverageError):
            await peer.average(pd.Series([1, 2, 3], list("aab" if site else "aba")))
        return (await peer.average([[1, 5], pd.Series([1, 5]), pd.Series([5, 1], [1, 0])][site])).tolist()

    assert at_each_site(work) == [[1, 5], [1, 5], [5, 1]]


def test_a_minimisation_needs_one_order_of_labels():
    centre = pd.Series({"age": 1.0, "dose": 4.0})

    def bowl(own):
        return lambda x: (((x - own) ** 2).sum(), 2 * (x - own))

    async def work(site, peer):
        own = centre if site else centre[::-1]
        for fun, x0 in [(bowl(own), [0, 0]), (bowl(own.to_numpy()), 0 * own)]:
            with pytest.raises(prftps.AverageError, match="labels"):
                await peer.minimize(fun, x0)
        return (await peer.minimize(bowl(centre), 0 * centre, bounds=(None, centre * 0 + 3))).x

    assert at_each_site(work) == [pytest.approx([1, 3])] * 3
    unknowns, turned = Unknowns(centre), centre[::-1]
    for call, given in [
        (unknowns.gradient, turned),
        (unknowns.box, (None, turned)),
        (unknowns.hessian, pd.DataFrame(np.eye(2), centre.index, turned.index)),
    ]:
        with pytest.raises(prftps.InputError, match="reindex"):
            call(given)


def test_derivatives_must_be_laid_out_as_x_is():
    unknowns = Unknowns(np.zeros((2, 3)))
    for shape in [(2, 3), (6,), (6, 1), (1, 2, 3)]:
        assert unknowns.gradient(np.arange(6).reshape(shape)).tolist() == list(range(6))
    for shape in [(6, 6), (2, 3, 2, 3), (36,)]:
        assert np.array_equal(unknowns.hessian(np.eye(6).reshape(shape)), np.eye(6))
    with pytest.raises(prftps.InputError, match="transpose"):
        unknowns.gradient(np.zeros((3, 2)))
    for shape in [(3, 2, 3, 2), (2, 2, 3, 3), (4, 9)]:
        with pytest.raises(prftps.InputError, match="Hessian"):
            unknowns.hessian(np.zeros(shape))


@pytest.mark.parametrize(
    "pairs", [[(0, 1), (0, 1)], ((0, 1), (2, 3)), [(0, None), (0, None)], ([0, 1], [0, 1]), [[0, 5], [-1, 1]]]
)
def test_bounds_that_may_be_pairs_are_refused_and_each_meaning_has_a_spelling(pairs):
    unknowns = Unknowns([0, 0])
    with pytest.raises(prftps.InputError, match="pair for each unknown"):
        unknowns.box(pairs)
    numbers = np.array(pairs, float)
    for spelt, meant in [(tuple(np.array(pairs).T), numbers.T), (tuple(map(np.array, pairs)), numbers)]:
        assert np.array_equal(unknowns.box(spelt), np.where(np.isnan(meant), [[-np.inf], [np.inf]], meant))


@pytest.mark.parametrize(
    ("bounds", "box"),
    [
        ([(0, 0), (1, 1)], [[0, 0], [1, 1]]),
        (([0, 1], [2, 3]), [[0, 1], [2, 3]]),
        (([0, None], [1, None]), [[0, -np.inf], [1, np.inf]]),
        ([0, None], [[0, 0], [np.inf, np.inf]]),
    ],
)
def test_plain_bounds_are_lower_and_upper_and_none_is_no_bound(bounds, box):
    assert np.array_equal(Unknowns([0, 0]).box(bounds), box)


def test_an_array_for_an_averages_bound_and_unequal_layers_are_refused_by_name():
    async def work(site, peer):
        await peer.average([1, 2], bound=np.array([5, 9]), resolution=0.5)

    with pytest.raises(prftps.InputError, match="each be one number"):
        at_each_site(work)
    for layers in ([np.zeros((2, 3)), np.zeros(2)], [np.zeros((2, 3)), np.zeros((4, 2))]):
        with pytest.raises(prftps.InputError, match=r"unequal shapes.*dict"):
            as_floats(layers, "the input")


def test_tensors_of_any_precision_are_taken():
    torch = pytest.importorskip("torch")
    tensor = torch.tensor([1.5, -3.0], dtype=torch.bfloat16, requires_grad=True)
    assert as_floats([tensor, tensor], "the input").tolist() == [[1.5, -3.0]] * 2
