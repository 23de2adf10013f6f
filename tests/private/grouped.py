"""Private models on distinct rows with counts, so that a study of any size takes milliseconds."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import nbinom, norm

from prftps.accounting import Privacy
from prftps_studies.cohort import Cohort
from prftps_studies.private.gaussian_mechanism import Noisy
from prftps_studies.private.noise import scale_for
from prftps_studies.private.regression import PrivateModel
from support import make_plan

SHARE = 0.99  # of a study's budget, for its only analysis


@dataclass
class GroupedDoor:
    """Cuts rows as the real door does, counts each as often as it occurs, and adds seeded noise."""

    counts: np.ndarray
    pooled_scale: float
    random: np.random.Generator
    spent: float = 0.0

    def sum(self, rows, parts, shape, share, query):
        yield from ()
        self.spent += share
        cells, vectors = parts(slice(None))
        weights = self.counts / np.maximum(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)), 1)
        sums = weights @ vectors if shape[0] == 1 else np.bincount(cells, weights * vectors[:, 0], shape[0])
        sd = self.pooled_scale / math.sqrt(share)
        return Noisy(self.random.normal(sums.reshape(shape), sd), sd)

    def count(self, cells, size, share, query):
        ones = np.ones((cells.size, 1))
        sums, sd = yield from self.sum(cells.size, lambda at: (cells, ones), (size, 1), share, query)
        return Noisy(sums[:, 0], sd)


def private_model(formula, family, ranges):
    analysis = {"name": "m", "kind": "regression", "formula": formula, "family": family}
    plan = make_plan({"kind": "study", "analyses": [analysis], "ranges": ranges}, disclosure={"epsilon": 1})
    return PrivateModel(plan.protection.study.study.analyses[0], ranges)


def fit(model, columns, counts, epsilon, random):
    """The model's result, with the noise that three sites share."""
    mechanism = GroupedDoor(counts[counts > 0], scale_for(Privacy(epsilon, 1e-6)) * math.sqrt(3 / 2), random)
    cohort = Cohort({name: 1.0 * each[counts > 0] for name, each in columns.items()}, mechanism.counts.size)
    try:
        next(model.run(cohort, mechanism, SHARE))
    except StopIteration as stop:
        assert mechanism.spent <= SHARE + 1e-12
        return stop.value


class Population:
    """Independent covariates, each as its values and their chances, and a true logistic formula."""

    def __init__(self, covariates, ranges, slopes, rate):
        values, chances = zip(*covariates.values(), strict=True)
        rows = pd.MultiIndex.from_product(values, names=list(covariates)).to_frame(index=False)
        chances = np.prod(np.meshgrid(*chances, indexing="ij"), axis=0).ravel()
        chances, predictor = chances / chances.sum(), rows.to_numpy() @ slopes
        intercept = brentq(lambda at: chances @ expit(at + predictor) - rate, -50, 50)
        risks = expit(intercept + predictor)
        self.truth = np.array([intercept, *slopes])
        self._chances = np.append(chances * (1 - risks), chances * risks)
        self._columns = {name: np.tile(rows[name], 2) for name in rows} | {"y": np.repeat([0, 1], len(rows))}
        self._model = private_model(f"y ~ {' + '.join(rows)}", "binomial", ranges)

    def study(self, rows, epsilon, random):
        return fit(self._model, self._columns, random.multinomial(rows, self._chances), epsilon, random)

    def hits(self, results):
        """For each result that has intervals, which of them hold the truth."""
        given = [list(each["intervals"].values()) for each in results if each["converged"]]
        low, high = np.reshape(given, (-1, self.truth.size, 2)).transpose(2, 0, 1)
        return (low <= self.truth) & (self.truth <= high)


def normal(mean, sd, points):
    places = np.linspace(-4, 4, points)
    return mean + sd * places, norm.pdf(places)


def binary(chance):
    return [0, 1], [1 - chance, chance]


def with_one_predictor(rate, slope):
    """`slope` is in log odds for one sd of x. There is also an idle covariate, and a group of 30%."""
    covariates = {"x": normal(50, 10, 33), "z": normal(40, 10, 9), "g": binary(0.3)}
    return Population(covariates, {"x": (0, 110), "z": (0, 100), "g": (0, 1)}, [slope / 10, 0, -0.6], rate)


def with_rare_groups():
    """A skewed count and two groups of a tenth, whose rows lose much of their weight."""
    nodes = np.arange(41), nbinom.pmf(np.arange(41), 0.4, 0.13)
    covariates = {"age": normal(55, 9, 9), "nodes": nodes, "large": binary(0.1), "drug": binary(0.11)}
    ranges = {"age": (18, 100), "nodes": (0, 40), "large": (0, 1), "drug": (0, 1)}
    return Population(covariates, ranges, [0.02, 0.16, 1, -0.7], 0.45)
