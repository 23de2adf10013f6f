"""A job's labels and units, in place of its columns' names. The CSV files keep the names."""

import re
from collections.abc import Mapping
from dataclasses import replace

from prftps_studies.section import Forest, Lines, Section, Tabular


class Labels:
    def __init__(self, labels: Mapping[str, str], units: Mapping[str, str]) -> None:
        self._shown = dict(labels) | {
            name: f"{labels.get(name, name)} ({unit})" for name, unit in units.items()
        }
        # A name stands alone, in an interaction, or before its level or a remark.
        names = "|".join(map(re.escape, sorted(self._shown, key=len, reverse=True)))
        self._names = re.compile(rf"(?:^|(?<=:)|(?<=missing )|(?<=zero ))(?:{names})(?=$|[=:,])")

    def put_on(self, section: Section) -> Section:
        if not self._shown:
            return section
        tables: list[Tabular] = [
            [list(map(self._of, header)), *([self._of(first), *rest] for first, *rest in body)]
            for header, *body in section.tables
        ]
        return replace(section, tables=tables, figures=list(map(self._figure, section.figures)))

    def _figure(self, figure: Forest | Lines) -> Forest | Lines:
        if isinstance(figure, Forest):
            points = {self._of(name): point for name, point in figure.points.items()}
            return figure._replace(points=points) if len(points) == len(figure.points) else figure
        return figure._replace(
            x_label=self._of(figure.x_label),
            lines={self._of(name): line for name, line in figure.lines.items()},
        )

    def _of(self, text: object) -> str:
        return self._names.sub(lambda found: self._shown[found[0]], str(text))
