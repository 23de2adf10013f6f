"""The forest plot and the survival curves, as SVG in which users' text stays text."""

import io
import math
import textwrap
import warnings
from collections.abc import Mapping
from itertools import cycle
from typing import Any

from prftps.cli.tables import as_ratios, ratio_name
from prftps.schema import INTERCEPT
from prftps_coordinator.audit import pyplot

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_WIDTH = 5.2  # inches; narrow enough to read on a phone
_MOST_TERMS, _LABEL = 60, 26
_FARTHEST = 1e12  # an axis cannot hold a ratio beyond this
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "prftps",
    "text.parse_math": False,
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "sans-serif"],
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def forest(model: Mapping[str, Any]) -> str:
    if model["standard_errors"] is None:
        return ""
    ratios = as_ratios(model)
    points = ratios or {
        name: (value, *model["intervals"][name]) for name, value in model["coefficients"].items()
    }
    lowest = 1 / _FARTHEST if ratios else -math.inf
    shown = {
        name: each
        for name, each in list(points.items())[:_MOST_TERMS]
        if name != INTERCEPT and None not in each and each[1] > lowest and (not ratios or each[2] < _FARTHEST)
    }
    if not shown:
        return ""
    plot = pyplot()
    with plot.rc_context(_STYLE):
        figure, axes = plot.subplots(figsize=(_WIDTH, 0.8 + 0.3 * len(shown)), layout="constrained")
        middles, lows, highs = zip(*shown.values(), strict=True)
        places = range(len(shown))
        axes.axvline(1 if ratios else 0, color="#999999", linewidth=1)
        axes.hlines(places, lows, highs, color=COLOURS[0])
        axes.plot(middles, places, "s", color=COLOURS[0], markersize=5)
        axes.set_yticks(places, list(map(_short, shown)))
        axes.set_ylim(len(shown) - 0.5, -0.5)
        if ratios:
            _ratio_axis(axes)
        axes.set_xlabel(f"{ratio_name(model) or 'coefficient'}, with 95% interval")
        return _svg(plot, figure)


def _ratio_axis(axes: Any) -> None:
    from matplotlib import ticker

    axes.set_xscale("log")
    low, high = axes.get_xlim()
    steps = (1, 2, 5) if high / low < 300 else (1,)
    axes.xaxis.set_major_locator(
        ticker.MaxNLocator(5) if high / low < 4 else ticker.LogLocator(subs=steps, numticks=8)
    )
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def curves(analysis: Mapping[str, Any]) -> str:
    plot = pyplot()
    with plot.rc_context(_STYLE):
        figure, axes = plot.subplots(figsize=(_WIDTH, 3.4), layout="constrained")
        lines = []
        for curve, colour, style in zip(
            analysis["curves"].values(), cycle(COLOURS), cycle(("-", "--", "-.", ":")), strict=False
        ):
            times, survival = [0, *curve["times"]], [1, *curve["survival"]]
            ends = zip(survival, [(1, 1), *curve["intervals"]], strict=True)
            lows, highs = zip(
                *((value, value) if None in pair else pair for value, pair in ends), strict=True
            )
            lines += axes.step(times, survival, style, where="post", color=colour)
            axes.fill_between(times, lows, highs, step="post", color=colour, alpha=0.15, linewidth=0)
        axes.set(
            xlabel=_short(analysis["time"]),
            ylabel="survival, with 95% interval",
            xlim=(0, None),
            ylim=(0, 1.02),
        )
        if analysis["by"]:
            axes.legend(
                lines, [_short(f"{analysis['by']}={name}") for name in analysis["curves"]], frameon=False
            )
        return _svg(plot, figure)


def _short(label: str) -> str:
    return "\n".join(textwrap.wrap(label, _LABEL, max_lines=2, placeholder="…"))


def _svg(plot: Any, figure: Any) -> str:
    text = io.StringIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of letters that its own font lacks; the browser sets the text
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    plot.close(figure)
    return text.getvalue()[text.getvalue().index("<svg") :]
