"""Forest plots, survival curves and calibration plots, as SVG in which users' text stays text."""

import io
import math
import textwrap
import warnings
from itertools import cycle
from typing import Any

from prftps.notices import printable
from prftps_studies.section import Beneath, Forest, Lines

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_WIDTH = 5.2  # inches; narrow enough to read on a phone
_MOST_TERMS, _LABEL = 60, 26
_MOST_MARKS = 20  # with more points, a line needs no marks
_ROW_POINTS = 13
_AXIS_LABEL = 32  # letters that fit beside the axis
_FARTHEST = 1e12  # an axis cannot hold a ratio beyond this
_NARROW_AXIS, _WIDE_AXIS = 4, 300  # ratios of its ends, between which ticks at 1, 2 and 5 read well
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "prftps",
    "text.parse_math": False,
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "sans-serif"],
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def draw(described: Forest | Lines) -> str:
    """Draw a figure as SVG, which is empty if there is nothing to show."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot as plot

    text = io.StringIO()
    with plot.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of letters that its own font lacks; the browser sets the text
        figure, axes = plot.subplots(figsize=(_WIDTH, 3.4), layout="constrained")
        if isinstance(described, Forest):
            _forest(axes, described)
        else:
            (_beside_diagonal if described.diagonal else _lines)(axes, described)
        if axes.has_data():
            figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    plot.close(figure)
    return "".join(text.getvalue().partition("<svg")[1:])


def _forest(axes: Any, forest: Forest) -> None:
    lowest, highest = (1 / _FARTHEST, _FARTHEST) if forest.of_ratios else (-math.inf, math.inf)
    shown = {
        name: point
        for name, point in list(forest.points.items())[:_MOST_TERMS]
        if None not in point and lowest < point[1] and point[2] < highest
    }
    if not shown:
        return
    axes.figure.set_figheight(0.8 + 0.3 * len(shown))
    middles, lows, highs = zip(*shown.values(), strict=True)
    places = range(len(shown))
    axes.axvline(1 if forest.of_ratios else 0, color="#999999", linewidth=1)
    axes.hlines(places, lows, highs, color=COLOURS[0])
    axes.plot(middles, places, "s", color=COLOURS[0], markersize=5)
    axes.set_yticks(places, list(map(_short, shown)))
    axes.set(ylim=(len(shown) - 0.5, -0.5), xlabel=f"{forest.label}, with 95% interval")
    if forest.of_ratios:
        _ratio_axis(axes)


def _ratio_axis(axes: Any) -> None:
    from matplotlib import ticker

    axes.set_xscale("log")
    low, high = axes.get_xlim()
    steps = (1, 2, 5) if high / low < _WIDE_AXIS else (1,)
    axes.xaxis.set_major_locator(
        ticker.MaxNLocator(5) if high / low < _NARROW_AXIS else ticker.LogLocator(subs=steps, numticks=8)
    )
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.12g}"))
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def _lines(axes: Any, figure: Lines) -> None:
    drawn = []
    for line, colour, style in zip(figure.lines.values(), cycle(COLOURS), cycle(("-", "--", "-.", ":"))):
        band = ((y, y) if None in ends else ends for y, ends in zip(line.y, line.band, strict=True))
        drawn += axes.plot(
            line.x, line.y, style, color=colour, marker="." if len(line.x) < _MOST_MARKS else ""
        )
        axes.fill_between(line.x, *zip(*band, strict=True), color=colour, alpha=0.15, linewidth=0)
    axes.set(
        xlabel=_short(figure.x_label),
        ylabel=textwrap.fill(printable(figure.label), _AXIS_LABEL),
        xlim=(0, None),
        ylim=(0, 1.02),
    )
    if any(figure.lines):
        axes.legend(drawn, list(map(_short, figure.lines)), frameon=False)
    if figure.beneath:
        _beneath(axes, figure.beneath)


def _beside_diagonal(axes: Any, figure: Lines) -> None:
    for line, colour in zip(figure.lines.values(), cycle(COLOURS)):
        axes.vlines(line.x, *zip(*line.band, strict=True), color=colour)
        axes.plot(line.x, line.y, "o", color=colour, markersize=4)
    limits = 0, max(axes.get_xlim()[1], axes.get_ylim()[1])
    axes.plot(limits, limits, "--", color="#999999", linewidth=1, zorder=0)
    axes.set(
        xlabel=printable(figure.x_label),
        ylabel=printable(figure.label),
        xlim=limits,
        ylim=limits,
        aspect="equal",
    )


def _beneath(axes: Any, beneath: Beneath) -> None:
    def write(text: str, x: float, row: int, left: float = 0, **style: Any) -> None:
        place = axes.get_xaxis_transform()
        axes.annotate(
            text,
            (x, 0),
            (-left, -_ROW_POINTS * (row + 3.6)),
            xycoords=place,
            textcoords="offset points",
            fontsize=9,
            annotation_clip=False,
            **style,
        )

    axes.figure.set_figheight(axes.figure.get_figheight() + (len(beneath.rows) + 1) * _ROW_POINTS / 72)
    if len(beneath.x) > 2:
        axes.set_xticks(beneath.x)
    write(beneath.title, 0, 0, left=_ROW_POINTS)
    for row, ((name, texts), colour) in enumerate(zip(beneath.rows.items(), cycle(COLOURS)), 1):
        write(printable(name)[: _LABEL // 2], 0, row, 2 * _ROW_POINTS, color=colour, ha="right")
        for x, text in zip(beneath.x, texts, strict=True):
            write(text, x, row, color=colour, ha="center")


def _short(label: str) -> str:
    return "\n".join(textwrap.wrap(printable(label), _LABEL, max_lines=2, placeholder="…"))
