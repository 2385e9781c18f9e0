"""`streamprog publish`: a file into the readings topic."""

from pathlib import Path
from typing import Annotated, Any

import typer

from streamprog.cli.console import note, progress
from streamprog.cli.options import Order, Speed
from streamprog.cli.table_options import with_table_options
from streamprog.errors import InputError


@with_table_options
def command(
    data: Annotated[list[Path], typer.Argument(help="Tables of readings.", show_default=False)],
    config: Annotated[Path, typer.Option(help="Names the topic and the messages' shape.")],
    table: dict[str, Any],
    order: Order = "time",
    rate: Annotated[float | None, typer.Option(help="At most this many messages a second.")] = None,
    speed: Speed = None,
    raw: Annotated[
        bool, typer.Option("--raw", help="DATA is JSON Lines: send each line as it is.")
    ] = False,
) -> None:
    """Send a history into the readings topic, at full speed or paced."""
    from streamprog.consumers.admin import publish
    from streamprog.formats.config.config import load_config
    from streamprog.formats.inputs import split_input
    from streamprog.formats.messages.mapping import MessageMapping
    from streamprog.formats.tables import TableOptions
    from streamprog.validation import validated

    for flag, pace in (("--rate", rate), ("--speed", speed)):
        if pace is not None and not 1e-6 <= pace < float("inf"):
            raise InputError(f"{flag} must be a positive number. Leave it out for full speed.")
    settings = load_config(config)
    options = validated(TableOptions, table)
    if not raw and (settings.message != MessageMapping() or any(map(settings.source_of, data))):
        # Decoding and encoding again would lose the fields that the mapping does not name.
        files, tables = split_input(data, settings, options)
        raw, data = (False, data) if tables else (True, files)
    if raw and (speed or table):
        raise InputError("these lines are sent as they are, so the only option for them is --rate.")
    if raw:
        messages = publish.file_messages(data, settings)
    else:
        history = publish.read_history(data, settings, options, order)
        for text in history.notes:
            note(text)
        messages = publish.table_messages(history.readings, settings, interleave=order == "time")
    sent = 0
    with progress("Publishing") as report:
        try:
            for sent in publish.publish(settings, messages, rate=rate, speed=speed):
                report(f"{sent:,} messages")
        except (ConnectionError, KeyboardInterrupt):
            if sent:
                note(f"Stopped after {sent:,} messages or a few more.")
            raise
    sources = [settings.source_of(path) if raw else None for path in data]
    topics = dict.fromkeys(f'"{(source or settings.kafka).topic}"' for source in sources)
    note(f"Sent {sent:,} messages to {' and '.join(topics)}.")
