"""The look that every chart shares, in a notebook and in the report."""

from typing import Any

MODEL, FAILED, MUTED, INK, GOOD = "#1f6fb2", "#d1542a", "#8d98a5", "#1d2733", "#2e8b6a"
GRID, TICKS = "#e9edf1", "#566270"

STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": GRID,
    "xtick.color": TICKS,
    "ytick.color": TICKS,
    "text.color": INK,
    "text.parse_math": False,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
}


def tick(value: float) -> str:
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size * (10 if suffix == "k" else 1):
            return f"{value / size:g}{suffix}"
    return f"{round(value, 14) if abs(value) > 1e-8 else value:g}"
