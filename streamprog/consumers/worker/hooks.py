"""Where other work joins the worker's loop: model versions, the archive, rebuilds."""

from typing import TYPE_CHECKING

import polars as pl

from streamprog.consumers.history.decoding import Control
from streamprog.engine.batch_update import BatchResult
from streamprog.engine.model import Model
from streamprog.formats.config.config import Config
from streamprog.serving.process_metrics import ProcessMetrics

if TYPE_CHECKING:
    from streamprog.consumers.worker.partition import Partition


class Hooks:
    """Runs the model file and does nothing else. Every call comes on the loop's thread.

    A BrokerError from any of them makes the worker start again; an InputError stops it.
    """

    wants_errors = False
    """Whether `applied` needs the standardised prediction errors."""

    def __init__(self, config: Config) -> None:
        self.file_model = config.load_model()

    def connected(self, metrics: ProcessMetrics) -> None:
        """The topics exist. Called again whenever the worker starts over."""

    def model(self, version: str | None) -> Model:
        """For a partition whose checkpoint names `version`; None for one that has no checkpoint."""
        return self.file_model

    def has_file_model(self) -> bool:
        """Whether the file's model is a known version, rather than a change nobody announced."""
        return False

    def assigned(self, partition: "Partition") -> None:
        """Its state is restored, and no reading has yet been applied."""

    def applied(
        self,
        partition: "Partition",
        readings: pl.DataFrame,
        applied: BatchResult,
        controls: list[Control],
    ) -> None:
        """After each batch, which is not yet committed. `partition.next_offset` is past it.

        A control message ends its batch. `readings` has the archive's column of offsets.
        """

    def before_commit(self, partition: "Partition") -> None:
        """At every commit interval, idle or not. Changes to `partition` join the transaction."""

    def committed(self, partition: "Partition", estimates: pl.DataFrame) -> None:
        """After a transaction that included `partition`."""

    def dropped(self, partition: "Partition") -> None:
        """It is no longer ours, and whatever was not committed is void."""

    def close(self) -> None:
        """The worker is stopping for good."""
