"""`streamprog plan`: which units to replace and when, and how many spares that takes."""

from pathlib import Path
from typing import Annotated, Any

import typer

from streamprog.cli.console import note, progress
from streamprog.cli.options import FailureCost, LifeLimit, PlannedCost, costs_of
from streamprog.cli.table_options import with_table_options
from streamprog.errors import InputError

_File = Path | None


@with_table_options
def command(
    table: dict[str, Any],
    data: Annotated[
        list[Path] | None,
        typer.Argument(help="Tables of readings, or the config of a running group."),
    ] = None,
    model: Annotated[_File, typer.Option(help="A model file.")] = None,
    config: Annotated[_File, typer.Option(help="Use a worker's model, limit and costs.")] = None,
    life_limit: LifeLimit = None,
    planned_cost: PlannedCost = None,
    failure_cost: FailureCost = None,
    months: Annotated[int | None, typer.Option(help="Of spares. Default: 12, given dates.")] = None,
    horizon: Annotated[float | None, typer.Option(help="Count spares by usage instead.")] = None,
    by: Annotated[str | None, typer.Option(metavar="LABEL", help="Spares for each value.")] = None,
    coverage: Annotated[float, typer.Option(help="Of the range of spares.")] = 0.9,
    rows: Annotated[int, typer.Option(min=0, help="How much of the work list to print.")] = 20,
    output: Annotated[_File, typer.Option("--output", "-o", help="Write the work list.")] = None,
    spares: Annotated[_File, typer.Option(help="Write the spares.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print both whole, as JSON.")] = False,
) -> None:
    """List the units to replace, most urgent first, and the spares needed in each month."""
    from streamprog.consumers.admin.planning import group_prospects
    from streamprog.consumers.replay.replay import Replay, set_up
    from streamprog.engine.planning import questions
    from streamprog.formats.atomic import check_outputs
    from streamprog.formats.output import write_frame

    if data and len(data) == 1 and data[0].suffix.lower() == ".toml" and not config:
        config, data = data[0], None
    if not data and (model or not config):
        raise InputError("give tables of readings and a --model, or only a running group's config.")
    costs = costs_of(planned_cost, failure_cost)
    loaded, settings = set_up(model, config, life_limit=life_limit, costs=costs)
    inputs = [*(data or ()), model, config, *table.get("covariates", ()), *table.get("events", ())]
    check_outputs([output, spares], [*inputs, settings.resolve(settings.model or "-")])
    if data:
        labels = (*settings.labels, *filter(None, [by]))
        replaying = Replay(
            loaded, settings.model_copy(update={"labels": labels}), table, "time", note
        )
        with progress("Replaying") as report:
            for _ in replaying.steps(data, estimates=False):
                report(f"{replaying.playback.rows:,} rows")
        for warning in replaying.warnings:
            note(f"warning: {warning}")
        prospects = replaying.fleet.prospects()
    else:
        prospects = group_prospects(settings)
    if by in prospects.labels.columns and not prospects.labels[by].count():
        raise InputError(f'no unit has a value for the label "{by}". Check --by.')
    work = questions.plan(prospects)
    needs = questions.spares(prospects, horizon, months, by=by, coverage=coverage)
    for frame, path in ((work, output), (needs, spares)):
        if path:
            write_frame(frame, path)
    if as_json:
        _print_json(work, needs)
    elif "-" not in (str(output), str(spares)):
        _print(work, rows, needs, coverage)


def _print_json(work: Any, needs: Any) -> None:
    from streamprog.formats.messages.records import write_record

    print(write_record(plan=work.to_dicts(), spares=needs.to_dicts()).decode())


def _print(work: Any, rows: int, needs: Any, coverage: float) -> None:
    import polars as pl

    from streamprog.formats.terminal import print_table

    days = pl.col(pl.Datetime).dt.strftime("%Y-%m-%d")
    shown = work.head(rows).with_columns(days, pl.col("p_fail_before").round(6).round_sig_figs(2))
    print(f"Replace first ({len(shown):,} of {len(work):,} units)", flush=True)
    print_table(shown.select(c for c in shown if c.count() or c.name == "unit"))
    print(f"\nRemovals, with their {100 * coverage:g} % range", flush=True)
    print_table(needs.with_columns(days, pl.col("mean", "total_mean").round(1)))
