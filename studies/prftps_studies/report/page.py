"""The page. It has no script and fetches nothing."""

import html
from collections.abc import Iterator, Mapping
from typing import Any

from prftps.notices import printable
from prftps_studies.decoding import Decoded, decode
from prftps_studies.report import figures
from prftps_studies.results import TASKS
from prftps_studies.section import Section, Tabular

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f23; background: #fff; }
body { max-width: 72rem; margin: auto; padding: 1rem; }
h1, h2, p { overflow-wrap: anywhere; }
tbody th { overflow-wrap: break-word; }
h1 { margin-bottom: 0; }
h2 { margin: 2rem 0 0; border-top: 1px solid #ccc; padding-top: 1rem; }
p { margin: .3rem 0 .8rem; max-width: 48rem; }
.side-by-side { display: flex; flex-wrap: wrap; gap: 0 2.5rem; align-items: flex-start; }
.side-by-side > * { max-width: 100%; }
.scroll { overflow-x: auto; margin-bottom: 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 15px; }
th, td { padding: .15rem .6rem; text-align: right; white-space: nowrap; }
th:first-child { text-align: left; padding-left: 0; white-space: pre-wrap; }
th:first-child { position: sticky; left: 0; background: #fff; }
tbody th { font-weight: normal; }
thead th { border-bottom: 1px solid #1b1f23; }
figure { margin: 0; width: 32rem; }
svg { width: 100%; height: auto; }
.failed { color: #a40000; }
@media (max-width: 30rem) { table { font-size: 13px; } th, td { padding: .2rem .25rem; } }
@media (max-width: 30rem) { thead th { white-space: normal; } th:first-child { max-width: 7.5rem; } }
@media print { section { break-inside: avoid; } }
</style>
"""


def escape(text: str) -> str:
    return html.escape(printable(text))


def page(stored: Mapping[str, Any], sections: Mapping[str, Section], with_figures: bool) -> str:
    decoded = decode(stored)
    task, job = TASKS[decoded.kind], escape(decoded.job)
    pooled = task.shown_rows(decoded.result)
    rows = f", {escape(pooled)} pooled rows" if pooled else ""
    parts = [_HEAD, f"<title>{job}</title>", f"<h1>{job}</h1>", f"<p>{decoded.sites:d} sites{rows}</p>"]
    for name, section in sections.items():
        parts += ["<section>", f"<h2>{escape(name)}</h2>", *_section(section, with_figures), "</section>"]
    opening = (
        f"{decoded.sites} sites computed these results with prftps, by secure aggregation of masked sums. "
        "No site sent its rows, and the results are those of the pooled "
        f"data{', with noise' if decoded.is_private else ''}."
    )
    paragraphs = [
        [opening, *task.methods(decoded.result)],
        *([f"{name}:", *s.methods] for name, s in sections.items() if s.methods),
    ]
    parts += ["<h2>Methods</h2>", *(f"<p>{escape(' '.join(sentences))}</p>" for sentences in paragraphs)]
    return "\n".join([*parts, f"<p><strong>{_sharing(decoded)}</strong></p>", "</html>\n"])


def _sharing(decoded: Decoded) -> str:
    members = (
        "result.json and the CSV files have every digit, from which more can be worked out, and are for "
        "members only."
    )
    if decoded.is_private:
        return "The guarantee covers this page, result.json and the CSV files alike."
    if decoded.min_rows == 1:
        return f"Check this page for small counts before it is published. {members}"
    return (
        f"This page is made to be published: it holds no count of under {decoded.min_rows:d} people. "
        f"{members}"
    )


def _section(section: Section, with_figures: bool) -> Iterator[str]:
    for line in section.notes:
        yield f"<p{' class=failed' if section.failed else ''}>{escape(line)}</p>"
    yield f'<div class="side-by-side"><div>{"".join(map(_table, section.tables))}</div>'
    if with_figures:
        for figure in section.figures:
            if svg := figures.draw(figure):
                yield f'<figure role="img" aria-label="Plot of {escape(figure.label)}">{svg}</figure>'
    yield "</div>"


def _table(rows: Tabular) -> str:
    header, *body = [[escape(str(cell)) for cell in row] for row in rows]
    head = "".join(f'<th scope="col">{cell}</th>' for cell in header)
    lines = (
        f'<tr><th scope="row">{first}</th>{"".join(f"<td>{cell}</td>" for cell in rest)}</tr>'
        for first, *rest in body
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(lines)}</tbody></table>"
    return f'<div class="scroll">{table}</div>'
