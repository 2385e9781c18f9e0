"""`streamprog backtest`: how a model, and alert rules, would have done on units never seen."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from streamprog.cli.console import note, progress
from streamprog.cli.fit_options import with_fit_options
from streamprog.cli.options import Data, FailureCost, LifeLimit, PlannedCost, costs_of
from streamprog.cli.table_options import with_table_options
from streamprog.errors import InputError


def _file(flag: str, text: str, *aliases: str) -> Any:
    return typer.Option(flag, *aliases, metavar="FILE", help=text, show_default=False)


@with_table_options
@with_fit_options
def command(
    data: Data,
    folds: Annotated[
        int | None, typer.Option(metavar="K", help="Default: 5, or one for each group.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Hold out whole groups of units.")
    ] = None,
    test: Annotated[Path | None, _file("--test", "Fit on DATA, and score these units.")] = None,
    truth: Annotated[Path | None, _file("--truth", "Each test unit's RUL at its last row.")] = None,
    config: Annotated[Path | None, _file("--config", "Score this consumer's alert rules.")] = None,
    alert_below: Annotated[
        list[float] | None,
        typer.Option(metavar="RUL", help="Score an alert on a RUL below this. Repeat to compare."),
    ] = None,
    alert_quantile: Annotated[float, typer.Option(metavar="P", help="For --alert-below.")] = 0.05,
    alert_for: Annotated[int, typer.Option(metavar="N", help="Readings in a row, likewise.")] = 1,
    early: Annotated[
        float | None,
        typer.Option(metavar="LEAD", help="A longer lead is too early. Default: half the life."),
    ] = None,
    planned_cost: PlannedCost = None,
    failure_cost: FailureCost = None,
    life_limit: LifeLimit = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything as JSON.")] = False,
    report: Annotated[Path | None, _file("--report", "Write an HTML page of charts.")] = None,
    output: Annotated[Path | None, _file("--output", "Write every prediction.", "-o")] = None,
    *,
    choices: dict[str, Any],
    table: dict[str, Any],
) -> None:
    """Score a model on units that it was not fitted to, beside two simple baselines."""
    from streamprog.evaluation.backtest import backtest
    from streamprog.formats.atomic import refuse_overwriting
    from streamprog.formats.output import write_frame

    if report and output and report.resolve() == output.resolve():
        raise InputError(f"--report and --output both name {output}. Give each its own file.")
    joined = [*table.get("events", ()), *table.get("covariates", ())]
    for path in (report, output):
        refuse_overwriting(path, [*data, *joined, test, truth, config, choices.get("spec")])
    rules = [
        {
            "name": f"below {limit:g}",
            "quantile": alert_quantile,
            "rul_below": limit,
            "for_readings": alert_for,
        }
        for limit in dict.fromkeys(alert_below or ())
    ]
    with progress("backtesting") as step:
        result = backtest(
            data,
            folds=folds,
            group=group,
            test=test,
            truth=truth,
            config=config,
            alerts=rules,
            early=early,
            costs=costs_of(planned_cost, failure_cost),
            life_limit=life_limit,
            progress=step,
            **choices,
            **table,
        )
    for text in (*result.notes, result.describe(), *result.verdict(), *result.advice()):
        note(text)
    if as_json:
        print(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    else:
        write_frame(result.table(), None)
    if output:
        write_frame(result.predictions, output)
    if report:
        result.save_report(report)
