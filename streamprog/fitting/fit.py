"""From a table of readings to a population Model."""

import hashlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from streamprog import __version__
from streamprog.engine.model import Model
from streamprog.errors import StreamprogWarning
from streamprog.fitting.candidates import descriptors, other_inputs, running_column, with_signals
from streamprog.fitting.checks import data_warnings
from streamprog.fitting.event_logs import with_last_sightings
from streamprog.fitting.failures import count_failures
from streamprog.fitting.forest.columns import forest_spec, with_forest_columns
from streamprog.fitting.forest.fit import with_forest
from streamprog.fitting.selection import select
from streamprog.fitting.serviced_fit import service_warnings
from streamprog.fitting.trainer import Trainer
from streamprog.fitting.training import Training
from streamprog.formats.config.spec import Spec, make_spec
from streamprog.formats.tables import Table, read_table
from streamprog.models.registry import LIFETIME
from streamprog.notebook.progress import reporting
from streamprog.readings.frame import FINDING, RESERVED_COLUMNS


def fit(
    data: Any,
    *,
    spec: Spec | Mapping[str, Any] | str | Path | None = None,
    progress: Callable[[str], None] | None = None,
    **choices: Any,
) -> Model:
    """Fit a population model to `data`: paths, a dict of columns, or a pandas or polars frame.

    `spec` is a TOML file, the name of a ready spec, or a dict. `choices` override it. They are
    the keys of a spec (`family`, `signals`, `threshold`, `direction`, `covariate`, `time_scale`,
    `run_to_failure`, ...) and the table reader's options (`unit_column`, `time_column`, ...).
    Whatever is left open is worked out from the data; `model.document.fit` says how.

    >>> import numpy as np, streamprog
    >>> random = np.random.default_rng(0)
    >>> wear = random.normal(random.normal(1, 0.1, (12, 1)), 0.2, (12, 15)).cumsum(axis=1)
    >>> units, times = np.indices(wear.shape).reshape(2, -1)
    >>> data = {"unit": units, "time": times + 1, "wear": wear.ravel()}
    >>> model = streamprog.fit(data, signals="wear", threshold=10, family="adaptive-drift")
    >>> 8 < model.new_unit_life().quantile(0.5) < 11
    True
    """
    chosen = make_spec(spec, **choices)
    table = read_for(chosen, data)
    if table.rejected.height:
        warnings.warn(" ".join(table.notes), StreamprogWarning, stacklevel=2)
    for text in () if table.rejected.height else table.warnings:
        warnings.warn(text, StreamprogWarning, stacklevel=2)
    with reporting("fitting", progress) as step:
        return fit_readings(table.readings, chosen, progress=step)


def read_for(spec: Spec, data: Any, labels: Sequence[str] = ()) -> Table:
    """The rows and columns of `data` that `spec` calls for."""
    options = spec.table.model_copy(update={"where": (*spec.table.where, *spec.where)})
    columns = list(dict.fromkeys([*spec.signals, *other_inputs(spec), *running_column(spec)]))
    optional, labels = running_column(spec), [*labels, *descriptors(spec)]
    time_unit = spec.time_unit or "hours"
    read = partial(
        read_table,
        data,
        options,
        labels=labels,
        optional=optional,
        time_unit=time_unit,
        attributes=spec.attributes,
    )
    if not spec.signals and spec.family == LIFETIME:
        table = read(signals=columns)
        return replace(table, readings=with_last_sightings(table.readings))
    if not spec.signals:
        return read(signals=None)
    return with_forest_columns(spec, columns, read)


def fit_readings(
    readings: pl.DataFrame, spec: Spec, *, progress: Callable[[str], None] = lambda _: None
) -> Model:
    """`fit`, for readings that are already in the engine's shape and have passed `where`."""
    model, cautions = fit_model(Trainer(readings, progress), with_signals(spec, readings))
    for caution in cautions:
        warnings.warn(caution, StreamprogWarning, stacklevel=3)
    return model


def fit_model(trainer: Trainer, spec: Spec, *, quick: bool = False) -> tuple[Model, list[str]]:
    """The model and its warnings. A `quick` fit leaves out what serves only to report on it."""
    chosen, model, record, predictions = select(trainer, spec, quick)
    training = trainer.training(chosen)
    if asked := forest_spec(spec):
        model, record["forest"] = with_forest(model, training, predictions, asked, trainer.progress)
        if model.forest:
            chosen = chosen.replace(forest=asked.model_dump() | {"always": True})
        elif asked.always:
            record["warnings"].append(f"there is no forest, as {record['forest']['reason']}.")
        elif spec.forest:
            chosen = chosen.replace(forest=False)
    record["warnings"] = cautions = [
        *data_warnings(training),
        *service_warnings(model),
        *record["warnings"],
    ]
    provenance = {
        "streamprog": __version__,
        "spec": spec.to_dict(),
        "chosen": chosen.replace(time_scale=record.pop("time_scale")).to_dict(),
        "data": _description(training),
    }
    return model.replace(fit=provenance | record), cautions


def _description(training: Training) -> dict[str, Any]:
    lives = training.histories
    return {
        "digest": _digest(training.readings, training.spec),
        "units": len({life.unit for life in lives}),
        "lives": len(lives),
        "failures": count_failures(lives),
        "readings": sum(len(life.ages) for life in lives),
    }


def _digest(readings: pl.DataFrame, spec: Spec) -> str:
    """A hash of the values used, whatever file they came in and however units interleave."""
    used = readings.sort("unit", maintain_order=True)
    digest = hashlib.sha256()
    for name in (
        *RESERVED_COLUMNS,
        *spec.signals,
        *other_inputs(spec),
        *running_column(spec),
        *descriptors(spec),
        FINDING,
    ):
        if name in used.columns and used[name].count():
            column = used[name]
            if column.dtype == pl.String:
                digest.update(column.fill_null("").str.join("\0").item().encode())
            else:
                digest.update(np.asarray(column.cast(pl.Float64).to_numpy(), "<f8").tobytes())
    return f"sha256:{digest.hexdigest()}"
