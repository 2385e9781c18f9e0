"""The look of the report's charts, and turning them into inline SVG.

Of the user's text only the clock's unit goes into a chart. Names stand in the page's captions.
"""

import io
import re
import warnings
from collections.abc import Callable

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from streamprog.display import printable
from streamprog.notebook.style import FAILED, GOOD, GRID, INK, MODEL, MUTED, STYLE, TICKS, tick

WHOLE, HALF, THIRD = (11.2, 3.6), (5.4, 3.3), (3.6, 2.7)
CLOCK = "{clock}"
"""In an axis's label, it stands for the unit of the clock."""

_THEMED = {
    MODEL: "model", FAILED: "failed", MUTED: "muted", INK: "ink", GOOD: "good",
    GRID: "grid", TICKS: "soft",
}  # fmt: skip
"""The page's CSS variables, by their colours in its light theme."""

_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def chart(
    name: str, draw: Callable[[Axes], None], size: tuple[float, float] = HALF, *, unit: str
) -> Markup:
    """`name` must differ between the charts of a page: it keeps their element ids apart.

    A wide chart is drawn again for narrow screens, since shrinking it would shrink its text.
    """
    sizes = {"any": size} if size == THIRD else {"wide": size, "narrow": THIRD}
    return Markup(
        "".join(_svg(f"{name} {kind}", draw, at, unit, kind) for kind, at in sizes.items())
    )


def _svg(
    name: str, draw: Callable[[Axes], None], size: tuple[float, float], unit: str, kind: str
) -> str:
    with matplotlib.rc_context({**STYLE, "svg.hashsalt": name}):
        figure = Figure(figsize=size, layout="constrained")
        axes = figure.subplots()
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: tick(value)))
        axes.locator_params(nbins=5)
        draw(axes)
        for label in (axes.xaxis.label, axes.yaxis.label):
            label.set_text(label.get_text().replace(CLOCK, printable(unit)))
        for line in axes.lines:
            # A marker on the edge of the axes would be cut in half.
            if line.get_marker() != "None" and _lies_within(line, axes):
                line.set(clip_on=False, in_layout=False)
        if axes.get_legend_handles_labels()[0]:
            figure.legend(loc="outside upper right", ncols=4, columnspacing=0.8, handlelength=1.1)
        text = io.StringIO()
        with warnings.catch_warnings(action="ignore"):  # The browser has the glyphs that we lack.
            figure.savefig(text, format="svg", metadata=_NO_METADATA, transparent=True)
    svg = text.getvalue()
    # Matplotlib numbers its groups from 1 in every chart, and nothing refers to them.
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") + len("<svg") :])
    for colour, variable in _THEMED.items():
        svg = svg.replace(f": {colour}", f": var(--{variable})")
    return f'<svg class="{kind}"{svg}'


def _lies_within(line: Line2D, axes: Axes) -> bool:
    points = np.asarray(line.get_xydata())
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    return not ((points < low) | (points > high)).any()
