"""A config's `[[sources]]`: further topics, such as work orders."""

from typing import Annotated

from streamprog.formats.config.kafka_options import TopicName
from streamprog.formats.key_types import ComparisonText, OneOrMore
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.validation import Schema


class Source(Schema):
    topic: TopicName
    message: MessageMapping = MessageMapping()
    where: Annotated[tuple[ComparisonText, ...], OneOrMore] = ()
