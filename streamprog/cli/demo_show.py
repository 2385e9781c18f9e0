"""The demo's live table and closing comparison, and its files."""

from datetime import UTC, datetime
from pathlib import Path
from time import monotonic, sleep

import numpy as np
import polars as pl
from rich.console import Console
from rich.live import Live
from rich.table import Table

from streamprog.cli.console import note
from streamprog.cli.replay_server import ReplayServer
from streamprog.consumers.replay.replay import Replay, set_up
from streamprog.display import ISO_FORMAT
from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.engine.unit_estimates import with_dates
from streamprog.errors import InputError
from streamprog.evaluation.train_fleet import TrainFleet
from streamprog.formats.output import write_frame
from streamprog.formats.ready import ready_folder
from streamprog.readings.frame import UNKNOWN_AGE

_FILES = ("history.csv", "live.csv", "model.json")
_STEPS, _STEPS_A_PRINTED_TABLE, _SHOWN = 80, 20, 10


def check_free(folder: Path) -> None:
    for name in _FILES:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists. Move it, or export to another folder.")


def export(folder: Path, history: pl.DataFrame, live: pl.DataFrame, model: Model) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    age = pl.col("event_age")
    spelt = pl.when(age == UNKNOWN_AGE).then(pl.lit("unknown")).otherwise(age.cast(pl.String))
    for readings, name in ((history, _FILES[0]), (live, _FILES[1])):
        dated = with_dates(readings.with_columns(event_age=spelt), calendar=False)
        timestamps = pl.col("timestamp").dt.to_string(ISO_FORMAT)
        write_frame(dated.with_columns(timestamps), folder / name)
    model.save(folder / _FILES[2])
    note(f"Wrote {', '.join(_FILES)} to {folder}")


def stream(
    simulated: TrainFleet,
    history: pl.DataFrame,
    live: pl.DataFrame,
    model: Model,
    seconds: float,
    port: int | None,
    stay: bool,
) -> None:
    config = ready_folder("consumers") / "train-bearings.toml"
    replaying = Replay(*set_up(model, config), {}, "arrival")
    fleet, console, estimates = replaying.fleet, Console(), []
    readings = pl.concat([history, live])
    stops = np.linspace(len(history), len(readings), _STEPS + 1).astype(int).tolist()
    with ReplayServer(replaying, port, simulated=True) as server:
        with Live(console=console, auto_refresh=False, transient=True) as screen:
            for step, results in enumerate(replaying.playback.play_up_to(readings, stops)):
                next_step_at = monotonic() + seconds / _STEPS
                server.update([alert for applied in results for alert in applied.alerts])
                estimates.append(fleet.estimates(details=True))
                if console.is_terminal:
                    screen.update(_most_urgent(fleet, estimates[-1]), refresh=True)
                elif step % _STEPS_A_PRINTED_TABLE == 0 and step < _STEPS:
                    console.print(_most_urgent(fleet, estimates[-1]))
                sleep(max(next_step_at - monotonic(), 0.0))
        console.print(_most_urgent(fleet, estimates[-1]))
        console.print(_comparison(simulated, pl.concat(estimates), fleet))
        if stay:
            server.wait()


def _most_urgent(fleet: Fleet, estimates: pl.DataFrame) -> Table:
    today = datetime.fromtimestamp(estimates.select(pl.max("timestamp")).item(), UTC)
    title = f"SIMULATED fleet on {today:%Y-%m-%d %H:%M}: {len(fleet.firing())} alerts firing"
    table = Table("bearing", "depot", "status", "signal", title=title, box=None)
    for heading in ("level", "km: 5 %", "50 %", "95 %", "due from"):
        table.add_column(heading, justify="right")
    urgent = estimates.drop_nulls("rul_p05").sort("rul_p05").head(_SHOWN)
    for row in with_dates(urgent, calendar=False).iter_rows(named=True):
        table.add_row(
            *(row[name] for name in ("unit", "depot", "status", "channel")),
            f"{row['level']:.1f}",
            *(f"{row[name]:,.0f}" for name in ("rul_p05", "rul_p50", "rul_p95")),
            f"{row['due_p05']:%b %d}" if row["due_p05"] else "",
            style="red" if row["status"] == "failed" else None,
        )
    return table


def _comparison(simulated: TrainFleet, estimates: pl.DataFrame, fleet: Fleet) -> str:
    scored, covered = simulated.with_truth(estimates), simulated.coverage(estimates)
    typical = scored.select((pl.col("rul_p50") / pl.col("true_rul") - 1).abs().median()).item()
    counts = ", ".join(f"{count:,} {kind}" for kind, count in fleet.counts.items() if count)
    return (
        f"\nReadings: {counts}.\n"
        f"Against the simulated truth, over {len(scored):,} predictions for "
        f"{scored.n_unique(['unit', 'life'])} bearings:\n"
        f"  the 90 % interval held the true RUL {100 * covered:.0f} % of the time;\n"
        f"  the median RUL was typically off by {100 * typical:.0f} %."
    )
