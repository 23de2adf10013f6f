"""A private logistic model's intervals hold the truth or are withheld, however rare the outcome."""

import itertools

import numpy as np
import pytest
from grouped import fit, private_model, with_one_predictor, with_rare_groups

from prftps_studies.private import newton
from support import require_opendp

require_opendp()

COVERED = 0.9
ENOUGH = 100  # intervals, with which a coverage of 95% falls below 90% by chance once in a hundred times
ROWS, RATES, EPSILONS = (1000, 3000, 10_000, 30_000, 100_000), (0.01, 0.03, 0.1, 0.5), (1, 4)
WEAK, STRONG = 0.5, 2.7


def studies(rows, rate, slope, epsilon, runs):
    population = with_one_predictor(rate, slope)
    random = np.random.default_rng([rows, round(100 * rate), round(10 * slope), epsilon])
    results = [population.study(rows, epsilon, random) for _ in range(runs)]
    return population.hits(results), sum(bool(each["pull"]) for each in results)


@pytest.mark.parametrize(("rows", "rate"), [(10_000, 0.03), (30_000, 0.01)])
def test_a_strong_slope_for_a_rare_outcome_is_reached(rows, rate):
    hits, _ = studies(rows, rate, STRONG, 1, 80)
    assert len(hits) >= 40
    assert hits.mean(axis=0).min() >= COVERED


@pytest.mark.soak
def test_intervals_cover_in_every_cell_of_a_grid():
    runs, worst, sparse, doubted = 200, [], [], 0
    for cell in itertools.product(ROWS, RATES, (WEAK, STRONG), EPSILONS):
        hits, pulled = studies(*cell, runs)
        doubted += pulled
        covered = hits.mean(axis=0).min() if len(hits) else np.nan
        print(*cell, f"no interval {1 - len(hits) / runs:.0%}, worst coefficient {covered:.3f}")
        if len(hits) >= ENOUGH:
            worst.append((covered, cell))
        else:
            sparse.extend(hits)
    rest = np.mean(sparse, axis=0).min()
    print(f"{len(worst)} cells have enough, and the worst is {min(worst)}. {doubted} formulas were doubted.")
    print(f"The other cells' {len(sparse)} intervals cover {rest:.3f}.")
    assert len(worst) >= 50
    assert min(worst)[0] >= COVERED
    assert rest >= COVERED


def test_noise_in_rare_groups_is_not_blamed_on_the_formula():
    population, random = with_rare_groups(), np.random.default_rng(11)
    results = [population.study(3000, 1, random) for _ in range(100)]
    assert sum(bool(each["pull"]) for each in results) <= 1
    for each in results:
        if each["converged"]:
            assert np.abs(list(each["coefficients"].values()) - population.truth).max() < 3
        else:
            assert "the noise outweighs the rows" in each["message"]


def test_a_correction_too_long_to_trust_leaves_no_interval(monkeypatch):
    """The risk rises with x, but is nil for the few with the largest."""
    x, y = np.tile([0, 1, 2, 40], 2), np.repeat([0, 1], 4)
    counts, model = (
        np.array([7000, 5000, 3000, 150, 3000, 5000, 7000, 0]),
        ("y ~ x", "binomial", {"x": (0, 40)}),
    )
    corrected = newton.Newton._with_bias_correction

    def result():
        return fit(private_model(*model), {"x": x, "y": y}, counts, 1, np.random.default_rng(12))

    def with_shorter_moves(self, *arguments):
        monkeypatch.setattr(newton, "_LONGEST_MOVE", 1e-3)
        return corrected(self, *arguments)

    assert result()["pull"]["x"] < 0
    monkeypatch.setattr(newton.Newton, "_with_bias_correction", with_shorter_moves)
    found = result()
    assert (found["converged"], found["pull"], found["standard_errors"]) == (False, None, None)
