"""What one member sees of a private study, beside what it would have seen had a site's rows been others."""

import math
from typing import NamedTuple
from unittest.mock import patch

import msgspec
import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from direct import outcome_of
from prftps.plan import Plan
from prftps_studies.private import noise


def private_plan(analyses, epsilon, **task):
    named = [{"name": f"a{at}", "kind": "regression", **each} for at, each in enumerate(analyses)]
    task = {"kind": "study", "analyses": named, **task}
    return msgspec.convert(
        {"name": "job", "task": task, "disclosure": {"epsilon": epsilon}}, Plan
    ).completed()


class Release(NamedTuple):
    seen: np.ndarray  # pooled, less the member's own share
    true: np.ndarray  # the other sites' sums, with no noise
    other: np.ndarray  # the same, with the twin in the last site's place
    sd: float  # of the other sites' noise together


class View(NamedTuple):
    releases: list[Release]
    averages: int
    results: list  # the sites' and then the twin's, if the run went to its end

    @property
    def evidence(self):
        """The log likelihood ratio, of the true rows against the twin's."""
        return sum(
            (np.square(seen - other).sum() - np.square(seen - true).sum()) / (2 * sd**2)
            for seen, true, other, sd in self.releases
        )

    @property
    def distance(self):
        """Between the two, in sds of the noise."""
        return math.hypot(*(np.linalg.norm(true - other) / sd for _, true, other, sd in self.releases))


@np.errstate(all="ignore")
def watch(programs, twin, random, loudness=1.0, averages=None):
    """The first site is the member. The twin is told the same pooled values, and must ask as the last does.

    The noise is a seeded rounded Gaussian, times `loudness`. It stops after so many `averages`, if given.
    """
    draws, releases, outcome, count = [], [], None, 0

    def add_noise(sums, scale):
        noisy = sums + np.rint(random.normal(0, scale * loudness, len(sums)))
        draws[-1].append((np.array(sums, float), noisy, scale * loudness))
        return noisy.tolist()

    with patch.object(noise, "add_noise", add_noise):
        while count != averages:
            requests, results = [], []
            draws.clear()
            for program in *programs, twin:
                draws.append([])
                try:
                    requests.append(program.send(outcome))
                except StopIteration as stop:
                    results.append(stop.value)
            if results:
                assert not requests, "the number of averages depends on the rows"
                return View(releases, count, results)
            values = [request.compute() for request in requests]
            forms = {
                (each.topic, each.about, each.parts, each.exact, each.divisor, each.scale, own.shape)
                for each, own in zip(requests, values, strict=True)
            }
            assert len(forms) == 1 and all(each.shown is None for each in requests)
            outcome, count = outcome_of(requests[:-1]), count + 1
            assert outcome.problem is None
            if not any(draws):
                assert np.array_equal(values[-2], values[-1]), "a value with no noise depends on the rows"
                continue
            for own, drawn in zip(values, draws, strict=True):
                assert np.array_equal(own, np.concatenate([noisy for _, noisy, _ in drawn]))
            ends = np.cumsum([sums.size for sums, _, _ in draws[0]])[:-1]
            for seen, _, *others, last, twins in zip(
                np.split(outcome.mean - values[0], ends), *draws, strict=True
            ):
                assert last[2] == twins[2], "the noise's scale depends on the rows"
                rest, sd = sum(each[0] for each in others), math.hypot(*(each[2] for each in (*others, last)))
                releases.append(Release(seen, rest + last[0], rest + twins[0], sd))
    return View(releases, count, [])


def gaussian_delta(distance, epsilon):
    """Exact, for two Gaussians so many sds apart (Balle and Wang, 2018)."""
    middle = -epsilon / distance
    return norm.cdf(middle + distance / 2) - math.exp(epsilon + norm.logcdf(middle - distance / 2))


def allowed_distance(privacy):
    return brentq(lambda distance: gaussian_delta(distance, privacy.epsilon) - privacy.delta, 1e-4, 100)
