"""Protobuf, through Google's library. Its compiler is needed only for schemas given as text."""

import base64
import re
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from streamprog.formats.messages.encodings import DEEPEST, Read, load
from streamprog.formats.messages.unreadable import Unreadable, brief
from streamprog.formats.text import open_input
from streamprog.validation import nearest

_ROOT = "registered-schema.proto"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_RELATIVE_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)*")


def registered(text: str, imports: Mapping[str, str]) -> Read:
    """Its payloads start with the place of their message type in the file."""
    files, sources = {}, {}
    for name, schema in {**imports, _ROOT: text}.items():
        try:
            files[name] = FileDescriptorProto.FromString(base64.b64decode(schema, validate=True))
            files[name].name = name
        except (ValueError, DecodeError):
            sources[name] = schema
    if sources:
        with TemporaryDirectory() as folder:
            for name, schema in sources.items():
                if not _RELATIVE_NAME.fullmatch(name):
                    raise Unreadable("schema", f"it imports {name[:200]!r}, which is no file name.")
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_text(schema, "utf-8")
            files |= _compiled(Path(folder), list(sources), files)
    pool, root = _pool(files), files[_ROOT]

    @lru_cache(maxsize=64)
    def reader(indexes: tuple[int, ...]) -> Read:
        names, level = [root.package], root.message_type
        for index in indexes:
            if index >= len(level):
                raise _misfit(f"there is no message type at {list(indexes)}")
            names.append(level[index].name)
            level = level[index].nested_type
        return _reader(pool, ".".join(filter(None, names)))

    def read(payload: bytes) -> Any:
        indexes, size = _message_indexes(payload)
        return reader(indexes)(payload[size:])

    return read


def from_file(path: Path, message_type: str | None) -> Read:
    """`path` is a .proto file, or a descriptor set that ends with the file that counts."""
    with open_input(path) as file:
        content = file.read()
    if path.suffix.lower() == ".proto":
        files = _compiled(path.parent, [path.name], {})
    else:
        try:
            files = {file.name: file for file in FileDescriptorSet.FromString(content).file}
        except DecodeError:
            files = {}
    if not files:
        raise Unreadable("schema", "it is neither a .proto file nor a descriptor set.")
    root = list(files.values())[-1]
    types = {kind.name: f"{root.package}.{kind.name}".lstrip(".") for kind in root.message_type}
    used = {field.type_name[1:] for kind in root.message_type for field in kind.field}
    outermost = [name for name in types.values() if name not in used]
    pool = _pool(files)
    if message_type or len(outermost) == 1:
        with suppress(KeyError):
            return _reader(pool, types.get(message_type or "", message_type) or outermost[0])
    hint = nearest(message_type or "", types)
    raise Unreadable("schema", f"set message_type in [message] to one of its messages. {hint}")


def _compiled(folder: Path, names: list[str], known: dict[str, Any]) -> dict[str, Any]:
    load("grpc_tools", "protobuf")
    with TemporaryDirectory() as scratch:
        given, made = Path(scratch, "given"), Path(scratch, "made")
        given.write_bytes(FileDescriptorSet(file=known.values()).SerializeToString())
        options = [f"--descriptor_set_in={given}"] * bool(known) + [
            f"-o{made}",
            "--include_imports",
        ]
        # In a process of its own, since the compiler reports its errors only by printing them.
        command = [sys.executable, "-P", "-m", "grpc_tools.protoc", "-I.", *options]
        command += [f"./{name}" for name in names]
        done = subprocess.run(command, cwd=folder, capture_output=True, check=False)
        if done.returncode:
            said = " ".join(done.stderr.decode(errors="replace").split())[:300]
            raise Unreadable("schema", f"it does not compile: {said}")
        return {file.name: file for file in FileDescriptorSet.FromString(made.read_bytes()).file}


def _pool(files: dict[str, Any]) -> Any:
    pool, added = descriptor_pool.DescriptorPool(), dict[str, bool]()

    def add(name: str) -> bool:
        if name not in added:
            added[name] = False
            if file := files.get(name) or _googles(name):
                # An import that nobody registers, such as Confluent's, usually holds only options.
                file.dependency[:] = [other for other in file.dependency if add(other)]
                file.ClearField("public_dependency")
                pool.Add(file)
                added[name] = True
        return added[name]

    try:
        for name in files:
            add(name)
    except (TypeError, ValueError, RecursionError) as error:
        raise Unreadable("schema", f"it is no Protobuf schema ({brief(error)}).") from None
    return pool


def _googles(name: str) -> Any:
    if match := re.fullmatch(r"google/(protobuf|type)/([a-z_]+)\.proto", name):
        with suppress(ImportError):
            module = import_module(f"google.{match[1]}.{match[2]}_pb2")
            return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    return None


def _message_indexes(payload: bytes) -> tuple[tuple[int, ...], int]:
    """A count and that many indexes, as zigzag varints, and their size. None means the first."""
    numbers, number, shift = [], 0, 0
    for size, byte in enumerate(payload[:DEEPEST], 1):
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            if number & 1:
                break
            numbers.append(number >> 1)
            number = shift = 0
            if len(numbers) > numbers[0]:
                return tuple(numbers[1:]) or (0,), size
    raise _misfit("its message indexes are broken")


def _reader(pool: Any, name: str) -> Read:
    parse = message_factory.GetMessageClass(pool.FindMessageTypeByName(name)).FromString

    def read(payload: bytes) -> Any:
        try:
            return _plain(parse(payload))
        except (DecodeError, json_format.Error, ValueError, OverflowError, RecursionError) as error:
            raise _misfit(brief(error)) from None

    return read


def _misfit(detail: str) -> Unreadable:
    return Unreadable("undecodable", f"it does not fit its Protobuf schema ({detail}).")


def _plain(message: Any) -> Any:
    """Unlike Protobuf's JSON, it keeps zeros and 64-bit numbers, and names a oneof's value."""
    kind = message.DESCRIPTOR
    if kind.full_name.startswith("google.protobuf."):
        if kind.name == "Timestamp":
            return _EPOCH + timedelta(seconds=message.seconds, microseconds=message.nanos / 1000)
        if kind.name == "Duration":
            return message.seconds + message.nanos / 1e9
        if kind.name in ("Struct", "Value", "ListValue"):
            return json_format.MessageToDict(message)
        if kind.name.endswith("Value") and "value" in kind.fields_by_name:
            return message.value
    plain: dict[str, Any] = {}
    for field in kind.fields:
        name = field.name
        if field.has_presence and not message.HasField(name):
            plain[name] = None
            continue
        value = getattr(message, name)
        if field.message_type and field.message_type.GetOptions().map_entry:
            inner = field.message_type.fields_by_name["value"]
            plain[name] = {str(key): _value(inner, value[key]) for key in sorted(value)}
        elif field.is_repeated:
            plain[name] = [_value(field, item) for item in value]
        else:
            plain[name] = _value(field, value)
        if field.containing_oneof and not field.containing_oneof.name.startswith("_"):
            plain[field.containing_oneof.name] = plain[name]
    return plain


def _value(field: Any, value: Any) -> Any:
    if field.enum_type and (known := field.enum_type.values_by_number.get(value)):
        return known.name
    return _plain(value) if field.message_type else value
