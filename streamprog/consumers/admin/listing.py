"""The log of model versions, for people to read."""

from typing import Any

import polars as pl

from streamprog.consumers.registry.version_log import Version, VersionLog
from streamprog.engine.unit_estimates import with_dates

_SCHEMA = {
    "version": str, "status": str, "partitions": int, "timestamp": float, "kind": str,
    "family": str, "parent": str, "held_out_lives": int, "mean_gain": float,
}  # fmt: skip


def version_table(version_log: VersionLog) -> pl.DataFrame:
    """`partitions` is how many answer from that version now."""
    answering = [swaps[max(swaps)].version for swaps in version_log.swaps.values()]
    rows = [
        {
            **entry.model_dump(include={"version", "kind", "parent"}),
            **entry.figures,
            "status": _status(version_log, entry),
            "partitions": answering.count(entry.version),
            "timestamp": round(entry.at),
            "family": entry.model["family"],
        }
        for entry in version_log.versions.values()
    ]
    table = pl.DataFrame(
        [[row.get(name) for name in _SCHEMA] for row in rows], _SCHEMA, orient="row"
    )
    return with_dates(table, calendar=False).rename({"timestamp": "created"})


def description(version_log: VersionLog, version: str) -> dict[str, Any]:
    entry = version_log.versions[version]
    swaps = [swap for by_offset in version_log.swaps.values() for swap in by_offset.values()]
    return {
        **entry.model_dump(),
        "status": _status(version_log, entry),
        "promotions": [
            promotion.model_dump(include={"at", "how"})
            for promotion in version_log.promotions
            if promotion.version == version
        ],
        "taken_up": [s.model_dump(exclude={"version"}) for s in swaps if s.version == version],
    }


def _status(version_log: VersionLog, entry: Version) -> str:
    promoted = [promotion.version for promotion in version_log.promotions]
    if entry.version in promoted:
        return "promoted" if entry.version == promoted[-1] else "superseded"
    return "refused" if entry.passed is False else "candidate"
