"""Deleting from the archive: forgotten units, and lives that ended more than `keep_days` ago."""

import logging
import time
from collections.abc import Collection, Sequence

import polars as pl

from streamprog.consumers.history.controls import forgotten_in
from streamprog.consumers.history.expiry import NO_EXPIRIES, expirable, same_estimates
from streamprog.consumers.history.partition_history import (
    ONE_AT_A_TIME,
    PartitionHistory,
    PeerGroups,
)
from streamprog.engine.fleet import Fleet
from streamprog.formats.stored.archive import Archive
from streamprog.readings.frame import OFFSET
from streamprog.readings.order import imports_in

log = logging.getLogger(__name__)
DAY = 86400.0


def delete_unwanted(archive: Archive, partition: int, end: int) -> None:
    """Readers already pass over these rows, so this may stop or be repeated at any point."""
    requests, expiry = archive.requests(partition, end), archive.expiry(partition)
    below = dict(expiry.units.select("unit", "keep_from").iter_rows()) if expiry else {}
    for unit, offset in forgotten_in(requests).items():
        below[unit] = max(offset, below.get(unit, 0))
    archive.delete(partition, below, imports_in(requests))
    if expiry:
        archive.tidy(partition, emptied_below=expiry.horizon)


def expire_lives(
    archive: Archive,
    partition: int,
    end: int,
    blank: Fleet,
    known: Collection[str],
    peers: PeerGroups | None,
) -> bool:
    """Record what has expired, if that is due, and say whether it was.

    `known` are the units that the worker has, in service or retired.
    """
    assert archive.options.keep_days is not None
    kept, now, before = archive.options.keep_days * DAY, time.time(), archive.expiry(partition)
    if before and now - before.written < min(kept / 4, DAY):
        return False
    reached = before.horizon if before else 0
    if (horizon := min(archive.end_written_by(partition, now - kept, reached), end)) <= reached:
        return False
    tables = [before.units if before else NO_EXPIRIES]
    with archive.downloading_once() as downloaded:
        past = PartitionHistory(downloaded, partition, end)
        for names in past.in_chunks(past.units(), peers):
            with ONE_AT_A_TIME:
                tables.append(_expiries(past, names, horizon, blank, known))
    archive.write_expiry(partition, horizon, pl.concat(tables).unique("unit", keep="last"))
    log.info("expired", extra={"partition": partition, "units": sum(map(len, tables[1:]))})
    return True


def _expiries(
    past: PartitionHistory, names: Sequence[str], horizon: int, blank: Fleet, known: Collection[str]
) -> pl.DataFrame:
    """A unit's old lives go only if a replay without them gives its estimate."""
    history, whole, trimmed = past.read(names, blank.late_rows), blank.blank(), blank.blank()
    found = expirable(history, horizon, whole)
    last_heard = dict(history.group_by("unit").agg(pl.max(OFFSET).fill_null(horizon)).iter_rows())
    gone = [unit for unit in whole.retired() if unit not in known and last_heard[unit] < horizon]
    found = pl.concat(
        [
            found.remove(pl.col("unit").is_in(gone)),
            pl.DataFrame(
                {"unit": gone, "keep_from": [horizon] * len(gone)}, NO_EXPIRIES[:, :2].schema
            ),
        ],
        how="diagonal",
    )
    if found.is_empty():
        return found
    trimmed.apply(past.read(names, blank.late_rows, expiring=found))
    unsafe = set(history["unit"]) - {*same_estimates(whole, trimmed), *gone}
    if unsafe:
        log.warning(
            "the estimates of %d units depend on earlier lives, which are kept for now",
            *(len(unsafe),),
            extra={"unit": min(unsafe)},
        )
    # A unit that would change though nothing of its own expires depends on its peers' lives.
    return (
        found.remove(pl.col("unit").is_in(list(unsafe)))
        if unsafe <= {*found["unit"]}
        else NO_EXPIRIES
    )
