"""What a notebook shows: plots, summaries and HTML, with users' text as text."""

import polars as pl
import pytest
from matplotlib.figure import Figure

import streamprog
from tests.support.unit_a import fleet_with, frame, model

NAME = "<b>$\\frac$</b>"


@pytest.fixture
def run():
    rows = frame(*((t, float(t)) for t in range(6)), (6, "replaced"), (7, 1.0), (8, "failed"))
    readings = pl.concat(
        [
            rows.with_columns(unit=pl.lit(NAME)),
            frame((0, 0.0)),
            frame((0, "installed")).with_columns(unit=pl.lit("new")),
        ]
    )
    return streamprog.replay(readings, model(), alerts=[{"name": NAME, "rul_below": 6.0}])


def test_a_unit_is_plotted_life_by_life_with_its_alert(run):
    figure = run.plot(NAME)
    level, rul = figure.axes
    assert [line.get_ydata().tolist() for line in level.lines] == [[0, 1, 2, 3, 4, 5], [1, 1]]
    assert [line.get_xdata()[0] for line in rul.lines if line.get_linestyle() == ":"] == [4, 8]
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(streamprog.InputError, match="no estimate for a unit 'b'"):
        run.plot("b")


def test_every_plot_draws_on_the_callers_axes(run):
    figure = Figure()
    first, second, third = figure.subplots(3)
    drawn = run.plot("a", ax=first), run.fleet.plot(ax=second), run.fleet["a"].rul().plot(ax=third)
    assert all(each is figure for each in drawn)
    assert [label.get_text() for label in second.get_yticklabels()] == [NAME, "a"]
    assert third.get_title(loc="left").startswith("Median 9.99")
    figure.draw_without_rendering()


def test_empty_failed_and_endless_cases_draw(run):
    endless = fleet_with(of=model({"mu": -1.0, "var_lambda": 1.0}), readings=[(0, 0)])
    for thing in (streamprog.Fleet(model()), run.fleet[NAME].rul(), endless, endless["a"].rul()):
        assert thing.plot()._repr_png_()


def test_html_keeps_text_as_text(run):
    for thing in (run, run.fleet, model(signals=[NAME])):
        assert "&lt;b&gt;" in thing._repr_html_()
        assert "<b>" not in thing._repr_html_()


def test_a_hand_written_model_has_a_summary():
    assert "mu = 1" in repr(model().summary())
    assert "\n" in repr(model().summary())
