"""The plots behind `run.plot`, `fleet.plot` and `rul.plot`."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import matplotlib
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from streamprog.display import number, printable
from streamprog.errors import InputError
from streamprog.notebook.style import FAILED, GOOD, INK, MODEL, MUTED, STYLE, tick

_COLOURS = {"failed": FAILED, "degrading": MODEL, "healthy": GOOD}
_SPAN_FOR_A_LOG = 200.0
_TICKS = FuncFormatter(lambda value, _: tick(value))


class Plot(Figure):
    """A figure that shows itself once as a cell's value, and that pyplot does not keep alive."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def unit_history(
    unit: str, estimates: pl.DataFrame, alerts: pl.DataFrame, ax: Axes | Sequence[Axes] | None
) -> Figure:
    """The level above the RUL; on a single `ax`, the RUL alone."""
    with _panels(ax, 2, (8.0, 5.0)) as panels:
        *upper, lower = panels
        lives = estimates.filter(pl.col("status") != "waiting").partition_by("life")
        for index, life in enumerate(lives):
            _life(upper, lower, life, is_first=index == 0)
        fired = alerts.filter(pl.col("state") == "firing").select("rule", "time").rows()
        for index, (_, time) in enumerate(fired):
            lower.axvline(time, color=FAILED, linestyle=":", label=None if index else "alert")
        _scale(lower, "y", estimates)
        for axes in upper:
            channels = estimates["channel"].drop_nulls().unique()
            axes.set_ylabel(
                printable(channels[0]) if len(channels) == 1 else "level", parse_math=False
            )
        if estimates["time"].dtype.is_numeric():
            lower.xaxis.set_major_formatter(_TICKS)
        lower.set(xlabel="time", ylabel="remaining life")
        panels[0].set_title(printable(unit), loc="left", parse_math=False)
        if lives:
            lower.legend(loc="lower right", bbox_to_anchor=(1.0, 0.98), ncols=3, borderaxespad=0.0)
        return cast(Figure, lower.figure)


def _life(upper: list[Axes], lower: Axes, life: pl.DataFrame, *, is_first: bool) -> None:
    times, low, median, high = (
        life[c].to_numpy() for c in ("time", "rul_p05", "rul_p50", "rul_p95")
    )
    band, line = ("5 to 95 %", "median") if is_first else (None, None)
    lower.fill_between(
        times, low, np.minimum(high, 1e100), color=MODEL, alpha=0.2, lw=0, label=band
    )
    lower.plot(times, median, color=MODEL, label=line, marker="o" if len(times) < 15 else "")
    for axes in upper:
        axes.plot(times, life["level"].to_numpy(), color=INK, linewidth=1.0)


def most_urgent(estimates: pl.DataFrame, most: int, ax: Axes | None) -> Figure:
    known = estimates.filter(pl.col("status") != "waiting")
    shown = known.sort("rul_p05", "rul_p50", "unit").head(most)
    with _panels(ax, 1, (8.0, 1.3 + 0.22 * len(shown))) as (axes,):
        for (status,), rows in shown.with_row_index().group_by("status", maintain_order=True):
            places, colour = rows["index"].to_numpy(), _COLOURS[status]
            ends = rows["rul_p05"].to_numpy(), np.minimum(rows["rul_p95"].to_numpy(), 1e100)
            axes.hlines(places, *ends, color=colour, alpha=0.35, linewidth=6)
            axes.plot(rows["rul_p50"].to_numpy(), places, "o", color=colour, label=status)
        _scale(axes, "x", shown)
        axes.set_yticks(
            range(len(shown)), [printable(unit)[:40] for unit in shown["unit"]], parse_math=False
        )
        axes.set(
            xlabel="remaining life: median, and 5 to 95 %", ylim=(max(len(shown), 1) - 0.4, -0.6)
        )
        axes.set_title(f"The {len(shown)} most urgent of {len(estimates):,} units", loc="left")
        if len(shown):
            axes.legend(loc="best")
        return cast(Figure, axes.figure)


def density(
    quantile: Callable[[Any], Any], pdf: Callable[[Any], Any], p_ever: float, ax: Axes | None
) -> Figure:
    with _panels(ax, 1, (6.5, 3.2)) as (axes,):
        low, median, high = quantile([0.05, 0.5, 0.95])
        first, last = quantile([1e-4 * p_ever, (0.995 if p_ever > 0.99 else 0.9) * p_ever])
        if last > 0:
            horizons = np.linspace(first if first > 0.3 * last else 0.0, last, 400)
            heights, inside = pdf(horizons), (low <= horizons) & (horizons <= high)
            axes.plot(horizons, heights, color=MODEL)
            axes.fill_between(horizons, heights, where=inside, color=MODEL, alpha=0.2, lw=0)
            if median <= last:
                axes.axvline(median, color=MUTED, linestyle="--")
        title = f"Median {number(median)}, 90 % between {number(low)} and {number(high)}"
        axes.set_title(title if high > 0 else "The unit has failed", loc="left")
        axes.xaxis.set_major_formatter(_TICKS)
        axes.set(xlabel="remaining life", ylabel="density", yticks=[], ylim=(0, None))
        return cast(Figure, axes.figure)


@contextmanager
def _panels(given: Any, count: int, size: tuple[float, float]) -> Iterator[list[Axes]]:
    """The caller's axes in the caller's style, or new ones in ours."""
    if given is not None:
        panels = list(np.ravel(given))
        if not 0 < len(panels) <= count or not all(isinstance(axes, Axes) for axes in panels):
            raise InputError(f"ax= takes a matplotlib Axes{', or two' * (count > 1)}.")
    with matplotlib.rc_context(STYLE if given is None else {}):
        if given is None:
            figure = Plot(figsize=size, layout="constrained")
            panels = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
        yield panels


def _scale(axes: Axes, which: str, estimates: pl.DataFrame) -> None:
    """A healthy unit may have a thousand times the life of a failing one, or an infinite one."""
    ruls = estimates.select(pl.col("^rul_p.*$")).to_numpy()
    finite = ruls[np.isfinite(ruls) & (ruls > 0)]
    top = 1.1 * finite.max() if finite.size else 1.0
    is_mixed = finite.size and (which == "x" or "healthy" in estimates["status"])
    if is_mixed and top > _SPAN_FOR_A_LOG * np.quantile(finite, 0.01):
        linear = 10 ** np.ceil(np.log10(np.quantile(finite, 0.01)))
        getattr(axes, f"set_{which}scale")("symlog", linthresh=linear, linscale=0.5)
    axes.set(**{f"{which}lim": (0, top)})
    getattr(axes, f"{which}axis").set_major_formatter(_TICKS)
