"""Promoting a version, after checking that every partition can switch to it."""

from collections.abc import Iterable

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.history.partition_history import PartitionHistory
from streamprog.consumers.history.stored import read_stored
from streamprog.consumers.registry.registry import Registry
from streamprog.consumers.registry.version_log import How
from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.stored.archive import MissingHistory

_UNITS_SAMPLED = 20


def promote(config: Config, registry: Registry, model: Model, how: How, sequence: int) -> None:
    """Raises InputError if history is missing, or if there are no longer `sequence` promotions."""
    config.make_fleet(model)
    try:
        _check_history(config, registry, model)
    except MissingHistory as error:
        raise MissingHistory(f"version {model.version} cannot go into use: {error}") from None
    registry.add_file(model)
    if not registry.promote(model.version, how, sequence):
        raise InputError(
            f"version {registry.promoted().version} was promoted meanwhile, so {model.version} was "
            "not. See `streamprog models list`, and try again if you still mean to."
        )


def _check_history(config: Config, registry: Registry, model: Model) -> None:
    with Cluster(config) as cluster:
        for number, stored in read_stored(cluster).items():
            saved = stored.checkpoint
            if saved is None or not stored.records:
                continue
            registry.refresh()
            fleet = config.make_fleet(registry.model(saved.model))
            fleet.restore(stored.states())
            if config.archive and fleet.needs_rebuild_for(model):
                past = PartitionHistory.until_now(config, cluster, number)
                _check_columns(past, _columns(model) - _columns(fleet.model), fleet, number)
            elif reason := fleet.why_not_adoptable(model):
                raise MissingHistory(
                    f"{reason}, and there is no [archive] to rebuild them from. Hold it fixed in "
                    "the fit, or start under a new group with an archive and `streamprog import`."
                )


def _columns(model: Model) -> set[str]:
    return {*model.inputs, *model.preprocessor.descriptors}


def _check_columns(
    past: PartitionHistory, added: Iterable[str], fleet: Fleet, partition: int
) -> None:
    # Listing the units reads every file, which finds gaps and damage.
    units = past.units()
    for name in added:
        sample = past.read(units[:: max(len(units) // _UNITS_SAMPLED, 1)], fleet.late_rows)
        if name not in sample.columns or not sample[name].count():
            raise MissingHistory(
                f'it reads "{name}", which the archive of partition {partition} lacks. '
                "Send it in the messages, or import a history that has it. Text is archived only "
                'if the config names it among the "labels".'
            )
