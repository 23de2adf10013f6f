"""The guarantee, for a site's review and for the report."""

import math

from prftps.accounting import Privacy
from prftps_studies.result_types import PrivateStudyResult

LEARNT = "the number of sites, how much noise they add in all, and sums with that noise; nothing else"
LEFT_OUT = (
    "a person with several rows, whose protection is that many times weaker",
    "a site's own totals, or anything else that holds for many people at once",
    "how long a site computes, and that some site cannot read its file at all",
)
SHARED_NOISE_ASSUMES = (
    "that every other site adds its share of the noise, that no two members collude, and that none poses as "
    "several sites",
    "that no single member is the only connection between two parts of the graph. This site cannot see the "
    "graph. The operator's commands refuse such a job, so this rests on the operator",
    'With noise = "own" in [policy], this site relies on none of that, and all answers are noisier',
)
OWN_NOISE = "nothing about the other members or the graph, since this site adds the whole noise itself"


def guarantee(privacy: Privacy) -> str:
    return (
        f"The study is differentially private, with epsilon = {privacy.epsilon:g} and delta = "
        f"{privacy.delta:g}. Adding or removing any one row cannot make anything that a member or a reader "
        f"sees more than {math.exp(privacy.epsilon):,.3g} times as likely, apart from a chance of "
        f"{privacy.delta:g}. That holds whatever they know already."
    )


def in_methods(study: PrivateStudyResult) -> str:
    privacy = Privacy(study["privacy"]["epsilon"], study["privacy"]["delta"])
    ranges = "; ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in study["ranges"].items())
    clamped = f" Values were clamped to these ranges: {ranges}." if ranges else ""
    return (
        f"{guarantee(privacy)} It counts one row for each person. Every number has noise added, counts too, "
        f"and the errors and intervals include it.{clamped}"
    )
