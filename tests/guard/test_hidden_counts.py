"""A linear programme over all the counts on a report's page pins none that the page hides."""

import html
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from direct import study_directly
from prftps.site.inputs import Site
from prftps_studies.report.page import page
from prftps_studies.study import Study
from support import long_run, make_plan

BANDS = ["thin", "fair", "heavy", "obese"]
LEVELS = {"g": ["g0", "g1", "g2"], "c": ["c0", "c1"], "band": BANDS, "big": ["no", "yes"]}
DERIVED = {"band": "cut(bmi, c(18.5, 25, 30))", "big": "bmi > 25"}
# The unknowns are how many people there are of each kind.
KINDS = pd.DataFrame(
    itertools.product([*LEVELS["g"], None], [*LEVELS["c"], None], [*BANDS, None], [1, None]),
    columns=["g", "c", "band", "y"],
).assign(
    bmi=lambda k: k.band, big=lambda k: k.band.map(dict(zip(BANDS, ["no", "no", "yes", "yes"], strict=True)))
)
RARITIES = {"g": [1, 1, 0.1], "c": [0, 0.05, 1], "band": [1, 1, 0.05], "y": [0, 0.05, 1]}  # of gaps
ALL = pd.Series(True, KINDS.index)
SUBSETS = {"g == 'g1'": KINDS.g == "g1", "c == 'c0'": KINDS.c == "c0", "bmi > 30": KINDS.band == "obese"}


def random_study(seed):
    rng = np.random.default_rng(seed)
    shares = 1.0
    for name, gaps in ("g", 0.08), ("c", 0.1), ("band", 0.15), ("y", 0.1):
        values = KINDS[name].dropna().unique()
        chances = dict(zip(values, rng.dirichlet(np.full(len(values), 3)), strict=True))
        shares = shares * KINDS[name].map(chances).fillna(gaps * rng.choice(RARITIES[name]))
    people = rng.multinomial(rng.integers(100, 500), shares / shares.sum())
    rows = KINDS.loc[KINDS.index.repeat(people)].reset_index(drop=True)
    middles = rows.band.map(dict(zip(BANDS, [17, 22, 27, 33], strict=True)))
    rows = rows[["g", "c"]].assign(
        bmi=middles + rng.uniform(-1, 1, len(rows)), y=rows.y * rng.normal(size=len(rows))
    )
    further = [
        {"kind": "describe", "columns": ["bmi", "big"], "by": "g"},
        {"kind": "describe", "columns": ["g"], "by": "band"},
        {"kind": "describe", "columns": ["band", "bmi"], "by": "c"},
        {"kind": "describe", "columns": ["bmi", "g"], "where": [str(rng.choice(list(SUBSETS)))]},
        {"kind": "regression", "formula": "y ~ bmi + g"},
        {"kind": "regression", "formula": "y ~ bmi", "where": [str(rng.choice(list(SUBSETS)))]},
        {"kind": "kaplan-meier", "formula": "Surv(t, e) ~ g", "times": [1]},
        {"kind": "kaplan-meier", "formula": "Surv(t, e) ~ band", "times": [1]},
    ]
    rows = rows.assign(t=rng.exponential(size=len(rows)), e=rng.integers(2, size=len(rows)))
    first = {"kind": "describe", "columns": ["bmi", "band", "c"][rng.integers(2) :], "by": "g"}
    analyses = [first, *itertools.compress(further, rng.random(len(further)) < 0.35)]
    analyses = {f"a{at}": each for at, each in enumerate(analyses)}
    task = {"kind": "study", "missing": "by-analysis", "levels": LEVELS, "derived": DERIVED}
    plan = make_plan(task | {"analyses": [each | {"name": name} for name, each in analyses.items()]})
    result = study_directly(plan, [Site(rows[at::3]) for at in range(3)])
    return analyses, people, result | {"job": "j", "agents": 3}


def limits(text):
    """What a reader can take a printed count for."""
    found = re.fullmatch(r"(about |at least |<|>|)([\d,]+)(?: \(.*%\))?", text)
    if not found:
        return 0, np.inf
    n = int(found[2].replace(",", ""))
    rough = {"about ": (n - 5, n + 4), "at least ": (n, np.inf), "<": (n == 3, n - 1), ">": (n + 1, np.inf)}
    return rough.get(found[1], (n, n))


def being(label):
    name, level = label.split("=")
    return KINDS[name] == level


def read_table(header, body, rows):
    for at, heading in enumerate(header):
        if heading == "overall" or re.fullmatch(r"\w+=\w+", heading):
            group = rows if heading == "overall" else rows & being(heading)
            for label, text in ((row[0], row[at]) for row in body):
                name = re.match(r"\w+", label)[0] if label[0] != " " else name  # noqa: F821
                if label == "n":
                    yield group, text
                elif label == "  missing":
                    yield group & KINDS[name].isna(), text
                elif "=" in label:
                    yield group & being(label), text
                    if share := re.fullmatch(r"([1-9][\d,]*) \((.*)%\)", text):
                        ends = (
                            100 * limits(text)[0] / (float(share[2]) + step) for step in (0.0501, -0.0501)
                        )
                        yield group & KINDS[name].notna(), (np.ceil(next(ends)), np.floor(next(ends)))


def read_page(text, analyses):
    """Each count, as the kinds of people in it and what is printed."""
    number = r"((?:about |at least |<|>)?[\d,]*\d|hidden)"
    yield ALL, re.search(rf"{number} pooled rows", html.unescape(text))[1]
    for name, part in re.findall(r"<h2>([^<]*)</h2>(.*?)</section>", text, re.S):
        cells = (re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row) for row in re.findall("<tr>(.*?)</tr>", part))
        table, part = [list(map(html.unescape, row)) for row in cells], html.unescape(part)
        if name not in analyses:
            for label, shown in table[1:]:
                yield KINDS[label.split()[-1]].isna() if "missing" in label else ALL, shown
            continue
        asked = analyses[name]
        rows = subset = SUBSETS[asked["where"][0]] if "where" in asked else ALL
        if "times" in asked:
            by = asked["formula"].split()[-1]
            rows = rows & KINDS[by].notna()
            yield from ((being(f"{by}={level}"), n) for level, n, *_ in table[1:])
        elif "formula" in asked:
            rows = rows & KINDS[re.findall(r"\w+", asked["formula"])].notna().all(axis=1)
        elif table:
            yield from read_table(table[0], table[1:], rows)
        yield from ((rows, n) for n in re.findall(rf"It uses {number} rows", part))
        yield from (
            (rows, n) for n in re.findall(rf"{name}: [^.]* on {number} complete", html.unescape(text))
        )
        yield from ((~subset, n) for n in re.findall(rf"excluded unless [^:]*: {number}", part))
        yield from ((subset & ~rows, n) for n in re.findall(rf"incomplete: {number}", part))
        for column, n in re.findall(rf"missing (\w+): {number}", part):
            yield subset & KINDS[column].isna(), n
        for n, by in re.findall(rf"includes {number} rows with no (\w+)", part):
            yield rows & KINDS[by].isna(), n


def pinned(analyses, people, result):
    """How many counts of one or two people the page's tables hold, and how many of them it gives back."""
    printed = list(read_page(page(result, Study.sections(result), False), analyses))
    printed += [
        (KINDS[name].isna(), "0") for name in ("g", "c", "band", "y") if not people @ KINDS[name].isna()
    ]
    sums = np.array([kinds for kinds, _ in printed], float)
    low, high = np.array([limits(n) if isinstance(n, str) else n for _, n in printed], float).T
    is_true = (low <= sums @ people) & (sums @ people <= high)
    # Where the guard left people out, a count is of fewer than its heading says, and misleads the reader.
    assert is_true.all() or result["flow"]["left_out_anywhere"] != 0
    sums, low, high = sums[is_true], low[is_true], np.minimum(high[is_true], 1e6)
    secrets = [kinds for kinds, _ in printed]
    for asked in (each for each in analyses.values() if "by" in each):
        for name in asked["columns"]:
            cells = [KINDS[name].isna(), *(KINDS[name] == level for level in LEVELS.get(name, ()))]
            secrets += [KINDS[asked["by"]].isna() & cell for cell in cells]
    secrets = np.unique(np.array([each for each in secrets if 0 < people @ each < 3], float), axis=0)
    known = {"A_ub": np.vstack([sums, -sums]), "b_ub": np.append(high, -low)}
    ends = [[sign * linprog(sign * each, **known).fun for sign in (1, -1)] for each in secrets]
    return len(ends), sum(np.ceil(least - 1e-6) == np.floor(most + 1e-6) for least, most in ends)


@pytest.mark.parametrize("seeds", [range(4, 8), long_run(range(200))], ids=str)
def test_no_hidden_count_is_pinned(seeds):
    found = {}
    for seed in seeds:
        analyses, people, result = random_study(seed)
        unaudited = {key: value for key, value in result.items() if key != "rough"}
        found[seed] = *pinned(analyses, people, result), pinned(analyses, people, unaudited)[1]
    hidden, given_back, without_audit = np.sum(list(found.values()), axis=0)
    print(f"{hidden} hidden counts; {given_back} pinned, and {without_audit} without the audit")
    assert [seed for seed, counts in found.items() if counts[1]] == [] and without_audit > 0


def test_a_missing_count_that_another_column_shows_is_no_cover():
    counts = {"g0": [15, 90, 110, 95, 120], "g1": [7, 28, 64, 150, 45], None: [0, 1, 9, 12, 6]}
    cells = [(g, bmi) for g, row in counts.items() for bmi in np.repeat([17, 22, 27, 33, np.nan], row)]
    table = {"name": "t", "kind": "describe", "columns": ["bmi", "band"], "by": "g"}
    task = {"missing": "by-analysis", "levels": {"g": ["g0", "g1"]}, "derived": {"band": DERIVED["band"]}}
    plan = make_plan({"kind": "study", "analyses": [table], **task})
    result = study_directly(plan, [Site(pd.DataFrame(cells, columns=["g", "bmi"]))])
    section = Study.sections(result)["t"]
    assert [row[1:4] for row in section.tables[0] if row[0] == "  missing"] == [("171", "120", "hidden")] * 2
    assert result["analyses"]["t"]["groups"]["g1"]["bmi"]["missing"] == 45
