"""Plots for print: panels of curves, in which a policy always has the same colour and marker."""

import io
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "text.parse_math": False,  # names come from users, and may contain $
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "svg.hashsalt": "lagwise",
}
FORMATS: dict[str, dict[str, Any]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}
# The colours are from Okabe and Ito, and from Tol. No two policies share both a marker and its
# fill, so the plots are also readable in greyscale.
BLACK, GREY, BLUE, RED, GREEN = "#000000", "#777777", "#0072B2", "#D55E00", "#009E73"
PINK, GOLD, SKY, WINE, INDIGO = "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#332288"
MarkerStyle = tuple[str, str, Literal["full", "none", "left", "bottom", "top", "right"]]
# A policy need not be listed here: any other name gets one of `FALLBACK_STYLES`.
POLICY_STYLES: dict[str, MarkerStyle] = {
    "rnd": (GREY, "x", "full"),
    "rr": (GOLD, "+", "full"),
    "grr": (GOLD, "P", "none"),
    "jsq": (BLACK, "o", "full"),
    "jsq-0": (RED, "s", "full"),
    "jsq-e": (GREEN, "^", "full"),
    "jsq-ed": (BLUE, "D", "full"),
    "sed": (BLACK, "o", "none"),
    "sed-0": (WINE, "s", "none"),
    "sed-e": (SKY, "^", "none"),
    "sed-ed": (INDIGO, "D", "none"),
    "w-jsq": (BLACK, "o", "left"),
    "own-count": (RED, "v", "none"),
    "lxp": (GREEN, "s", "left"),
    "w-lxp": (BLUE, "D", "left"),
    "ew-lxp": (PINK, "^", "left"),
    "power-of-d": (INDIGO, "h", "full"),
    "jsq-polled": (GREY, "X", "full"),
    "peak-ewma": (GOLD, "h", "none"),
    "jiq": (WINE, "h", "left"),
    "prequal": (PINK, "X", "none"),
    "auto": (BLUE, "P", "full"),
    "hash": (GREEN, "8", "none"),
    "vita": (GREEN, "<", "full"),
    "g-vita": (INDIGO, "<", "none"),
    "c-mu": (RED, "p", "none"),
    "lava": (BLUE, "*", "full"),
    "fpi-value": (PINK, "d", "none"),
    "sita": (SKY, ">", "full"),
    "lwl": (RED, "v", "full"),
    "lwl-reserve": (INDIGO, "v", "left"),
    "myopic": (GREEN, ">", "none"),
    "fpi-rnd": (PINK, "d", "full"),
    "fpi-rr": (BLUE, "*", "none"),
    "llm": (BLUE, "P", "left"),
    "llm-affinity": (GREEN, "8", "full"),
    "llm-product": (GOLD, "p", "full"),
}
# No style above uses these fills. Each row is used up before the next one is started.
FALLBACK_STYLES: list[list[MarkerStyle]] = [
    [
        (colour, marker, fill)
        for colour, marker in zip(
            cycle((WINE, GOLD, SKY, GREEN, RED, INDIGO, PINK, BLUE)), "so^DvpX<>dPh*8"
        )
    ]
    for fill in ("bottom", "top", "right")
]
LINE_STYLES = {"simulation": "-", "theory": "--", "bound": ":", "live": "none", "plain": "-"}
SOURCE_LABELS = {"theory": "theory", "bound": "theory: lower bound", "live": "live: large markers"}
MAX_MARKERS = 12


@dataclass(frozen=True)
class Curve:
    """None in `y` leaves a gap. `name` selects the style. `label` replaces it in the legend."""

    name: str
    x: Sequence[Any]
    y: Sequence[float | None]
    error: Sequence[float | None] | None = None
    source: str = "plain"
    label: str | None = None
    line: str | None = None


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    curves: list[Curve] = field(default_factory=list)
    title: str = ""
    log_x: bool = False
    log_y: bool = False
    y_range: tuple[float | None, float | None] | None = None
    extra: Callable[[Axes], object] | None = None


def render(panels: Sequence[Panel], columns: int = 3) -> dict[str, bytes]:
    """The image in each of `FORMATS`."""
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    styles = styles_for([curve.name for panel in panels for curve in panel.curves])
    width = {1: 5.2, 2: 7.6}.get(columns, 9.6)
    with matplotlib.rc_context(STYLE):
        legend = _legend(panels, styles)
        longest = max((len(str(line.get_label())) for line in legend), default=0)
        legend_columns = max(1, int(width / (0.65 + 0.078 * longest)))
        height = (3.4 if columns == 1 else 3.15) * rows + 0.25 * -(-len(legend) // legend_columns)
        figure = Figure(figsize=(width, height), layout="constrained")
        for number, panel in enumerate(panels, 1):
            _draw(figure.add_subplot(rows, columns, number), panel, styles)
        if legend:
            figure.legend(
                handles=legend, loc="outside upper center", ncols=legend_columns, columnspacing=1
            )
        images = {}
        for suffix, metadata in FORMATS.items():
            figure.savefig(image := io.BytesIO(), format=suffix, metadata=metadata, dpi=200)
            figure.set_layout_engine("none")  # the layout is final, and slow to compute again
            images[suffix] = image.getvalue()
    return images


def styles_for(names: list[str]) -> dict[str, MarkerStyle]:
    """The style of each name in one figure.

    A name that is not in `POLICY_STYLES` gets the unused fallback style that differs most from the
    others. Its checksum breaks ties, so that it tends to look the same in every figure.
    """
    styles = {name: POLICY_STYLES[name] for name in names if name in POLICY_STYLES}
    for name in sorted({*names} - styles.keys()):
        used = [*styles.values()]
        row = next((row for row in FALLBACK_STYLES if {*row} - {*used}), FALLBACK_STYLES[0])
        start = zlib.crc32(name.encode(errors="replace")) % len(row)
        colours, markers = ([style[part] for style in used] for part in (0, 1))
        styles[name] = min(
            row[start:] + row[:start],
            key=lambda style: (used.count(style), markers.count(style[1]), colours.count(style[0])),
        )
    return styles


def _line_options(curve: Curve, style: MarkerStyle) -> dict[str, Any]:
    colour, marker, fill = style
    return {
        "color": colour,
        "marker": marker,
        "fillstyle": fill,
        "markersize": 8 if marker == "*" else 5.5,
        "linewidth": 1.2,
        "linestyle": curve.line or LINE_STYLES[curve.source],
    }


def _source_marker(source: str) -> dict[str, Any]:
    """The marker that identifies a source in addition to its line style."""
    marks = {"theory": ("_", 13), "bound": ("2", 11), "live": ("o", 11)}
    return dict(zip(("marker", "markersize"), marks[source], strict=True))


def _draw(axes: Axes, panel: Panel, styles: dict[str, MarkerStyle]) -> None:
    axes.locator_params(axis="x", nbins=5)
    if panel.extra:
        panel.extra(axes)
    for number, curve in enumerate(panel.curves):
        line_options, y = _line_options(curve, styles[curve.name]), np.array(curve.y, float)
        error = np.nan_to_num(np.array(curve.error or [0] * len(y), float))
        if curve.source in ("theory", "bound"):
            line_options |= (
                _source_marker(curve.source) if len(y) <= 2 * MAX_MARKERS else {"marker": ""}
            )
        elif curve.source == "live":
            line_options |= {"markersize": 11, "markeredgewidth": 1.6, "zorder": 3}
        elif line_options["linestyle"] != "none" and len(y) > 2 * MAX_MARKERS:
            stride = len(y) // (MAX_MARKERS // 2)
            line_options["markevery"] = (number * stride // len(panel.curves), stride)
        axes.plot(curve.x, y, **line_options)
        # A band needs a neighbour on one side at least.
        known = np.pad(np.isfinite(y), 1)
        isolated = ~(known[:-2] | known[2:]) | (line_options["linestyle"] == "none")
        if error.any() and not isolated.all():
            axes.fill_between(
                curve.x, y - error, y + error, color=line_options["color"], alpha=0.18, lw=0
            )
        if error[isolated].any():
            bars = np.where(isolated, error, np.nan)
            axes.errorbar(
                curve.x, y, bars, fmt="none", color=line_options["color"], capsize=2, lw=1
            )
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label, title=panel.title)
    if panel.log_x:
        axes.set_xscale("log")
    if panel.log_y:
        axes.set_yscale("log")
    if panel.y_range:
        axes.set_ylim(*panel.y_range)
    for axis, log in ((axes.xaxis, panel.log_x), (axes.yaxis, panel.log_y)):
        if log:
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")


def _legend(panels: Sequence[Panel], styles: dict[str, MarkerStyle]) -> list[Line2D]:
    curves = [curve for panel in panels for curve in panel.curves]
    lines = {}
    for curve in curves:
        if curve.source not in SOURCE_LABELS:
            # matplotlib hides a label that starts with an underscore.
            label = (curve.label or curve.name).replace("_", " _", curve.name.startswith("_"))
            lines[label] = Line2D([], [], label=label, **_line_options(curve, styles[curve.name]))
    for source, label in SOURCE_LABELS.items():
        if any(curve.source == source for curve in curves):
            line_options: dict[str, Any] = {
                "color": GREY,
                "linestyle": LINE_STYLES[source],
                **_source_marker(source),
            }
            lines[source] = Line2D([], [], label=label, **line_options)
    return list(lines.values())
