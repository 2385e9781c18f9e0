"""Writing a file so that a crash leaves either the old one or the whole new one."""

import os
import secrets
import stat
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from streamprog.errors import InputError

_ABANDONED_AFTER_SECONDS = 86400.0


@contextmanager
def write_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` only if the block ends without error."""
    given = Path(path)
    if given.is_dir():
        raise InputError(f"{given} is a folder. Name a file to write.")
    if given.exists() and not given.is_file():
        # A pipe or /dev/null cannot be renamed over, and holds no old content to protect.
        with given.open("wb") as stream:
            yield stream
        return
    target = given.resolve()
    _remove_abandoned_drafts(target.parent)
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.part")
    try:
        with _create(draft, given) as file:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(target.parent)


def refuse_overwriting(output: str | os.PathLike[str] | None, inputs: Iterable[object]) -> None:
    """Raise if `output` is one of `inputs` by any name, or in a folder or pattern among them."""
    if output is None or not Path(output).is_file():
        return
    for given in inputs:
        if isinstance(given, str | os.PathLike) and _includes(Path(given), Path(output)):
            raise InputError(
                f"{output} is also an input, and would be lost. Write to another file."
            )


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[object]) -> None:
    named = [path.resolve() for path in outputs if path]
    if len(set(named)) < len(named):
        raise InputError("two outputs have the same file. Give each its own.")
    for path in outputs:
        refuse_overwriting(path, inputs)


def _includes(given: Path, file: Path) -> bool:
    if not given.exists():
        return file.absolute().match(str(given.absolute()))
    return given.samefile(file) or given.resolve() in file.resolve().parents


def _remove_abandoned_drafts(folder: Path) -> None:
    """A writer that is killed leaves its draft behind."""
    with suppress(OSError):
        for draft in folder.glob(f".*.{'[0-9a-f]' * 12}.part"):
            if time.time() - draft.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                draft.unlink()


def _create(draft: Path, given: Path) -> BinaryIO:
    try:
        return draft.open("xb")
    except FileNotFoundError:
        raise InputError(f"cannot write {given}: create the folder {given.parent} first.") from None
    except OSError as error:
        raise InputError(f"cannot write {given}: {error.strerror}. Choose another place.") from None


def _sync_folder(folder: Path) -> None:
    """The rename itself survives a power cut only once the folder is on disk."""
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
