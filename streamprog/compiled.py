"""Compiling and caching kernels, and calling one kernel from another by its address.

A family's or a stage's kernels are *steps*: they all have the signature

    step(state, constants, number, values) -> float

over contiguous float64 vectors. The engine's loop calls them by address, so it is compiled once
for all families, and a program compiles only the families that it uses.

With NUMBA_DISABLE_JIT=1 kernels run as Python, slowly, so that a debugger can step through them.
"""

import hashlib
import logging
import math
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import intrinsic

from streamprog.arrays import Floats
from streamprog.compiler import OnceCompiler, TwoWayDispatcher

Function = TypeVar("Function", bound=Callable[..., Any])
Step = Callable[[Floats, Floats, float, Floats], float]

_VECTOR = numba.float64[::1]
_STEP = numba.float64(_VECTOR, _VECTOR, numba.float64, _VECTOR)
_UNWRAPPED = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_INNER = {"_nrt": False, **_UNWRAPPED}
_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from (streamprog[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

_INTERPRETED = bool(numba.config.DISABLE_JIT)
_INTERPRETED_STEPS: list[Step] = []

FOLDER_VARIABLE = "STREAMPROG_KERNELS"
"""Names a cache that may be moved, or be read-only. It is looked in before numba's own."""
log = logging.getLogger(__name__)


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, as in NumPy."""
    return _compile(function, {"_nrt": True}, {"_nrt": True, **_UNWRAPPED})


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no arrays, which spares it reference counting on every slice."""
    return _compile(function, {"_nrt": False}, {"forceinline": True, **_INNER})


def inner_kernel(function: Function) -> Function:
    """A lean kernel that only other kernels call. It compiles sooner, and is cached inside them."""
    # Unless told, it would inherit its caller's `forceinline`, and be copied to every call.
    return cast(Function, _jit(function, forceinline=False, **_INNER))


def hot_kernel(function: Function) -> Function:
    """An inner kernel that is small or has one caller, so that a call would only be a cost."""
    return cast(Function, _jit(function, forceinline=True, **_INNER))


def inlined(function: Function) -> Function:
    """Inlined before compiling, so that it may return a slice of their arrays."""
    return cast(Function, _jit(function, inline="always"))


def _jit(function: Function, **options: bool | str) -> Any:
    if _INTERPRETED:
        return _interpreted(function)
    dispatcher: Any = numba.njit(
        nogil=True, error_model="numpy", pipeline_class=OnceCompiler, **options
    )(function)
    template = dispatcher.get_call_template
    # Left alone, numba compiles a kernel anew for each constant that another one passes to it.
    dispatcher.get_call_template = lambda arguments, keywords: template(
        tuple(map(numba.types.unliteral, arguments)), keywords
    )
    return dispatcher


def _interpreted(function: Callable[..., Any]) -> Any:
    """As compiled code does, give inf or NaN where `math` raises, and fields as attributes."""
    quiet = {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "pow", "sqrt")}
    function.__globals__["math"] = SimpleNamespace(**vars(math) | quiet)

    def viewed(value: Any) -> Any:
        has_fields = isinstance(value, np.ndarray) and value.dtype.names
        return value.view(np.recarray) if has_fields else value

    run = wraps(function)(lambda *arguments: function(*map(viewed, arguments)))
    return np.errstate(all="ignore")(run)


def _compile(function: Function, outer: dict[str, bool], inner: dict[str, bool]) -> Function:
    dispatcher = _jit(function, **outer)
    if not _INTERPRETED:
        dispatcher.__class__, dispatcher.inner = TwoWayDispatcher, _jit(function, **inner)
    # With nowhere to write, numba refuses to cache; compiling at each start still works.
    with suppress(RuntimeError):
        dispatcher._cache = _ImportAwareCache(function)
    return cast(Function, dispatcher)


@hot_kernel
def copy(source: Floats, target: Floats) -> None:
    for index in range(len(target)):
        target[index] = source[index]


@cache
def address_of(step: Step) -> int:
    """Where a step's machine code is, for `call_step`. It fits a float64 exactly."""
    if _INTERPRETED:
        _INTERPRETED_STEPS.append(step)
        return len(_INTERPRETED_STEPS)
    compiled = cast(Any, step).get_compile_result(_STEP)
    return int(numba.types.CompileResultWAP(compiled).__wrapper_address__())


def _type_call(_: Any, address: Any, state: Any, constants: Any, number: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(ir.DoubleType(), [context.get_value_type(t) for t in _STEP.args])
        return builder.call(builder.inttoptr(arguments[0], shape.as_pointer()), arguments[1:])

    return numba.float64(numba.int64, *_STEP.args), generate


call_step: Callable[[int, Floats, Floats, float, Floats], float] = intrinsic(_type_call)
"""Inside a kernel: `call_step(address, state, constants, number, values)`."""


def _type_prefetch(_: Any, vector: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        byte_pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [byte_pointer, integer, integer, integer])
        hint = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(data, [arguments[1]]), byte_pointer)
        for_writing, keep_in_all_caches, as_data = integer(1), integer(3), integer(1)
        builder.call(hint, [address, for_writing, keep_in_all_caches, as_data])
        return context.get_dummy_value()

    return numba.void(vector, numba.int64), generate


prefetch: Callable[[Any, int], None] = intrinsic(_type_prefetch)
"""Inside a kernel: start loading `vector[index]` into the cache."""

if _INTERPRETED:
    call_step = lambda address, *arguments: _INTERPRETED_STEPS[address - 1](*arguments)  # noqa: E731
    prefetch = lambda vector, index: None  # noqa: E731


class _ImportAwareCache(FunctionCache):  # type: ignore[misc]
    """numba watches a kernel's own file only, so it would keep the old code of those it calls."""

    _cache_file: Any

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Taken now: by the time of compiling, an upgrade may have replaced the files.
        self._digest = _digest_with_imports(Path(function.__code__.co_filename))
        self._own_file, self._folder = self._cache_file, None
        if folder := os.environ.get(FOLDER_VARIABLE):
            # numba names its folders by the source's whole path, which ties them to one place.
            self._folder = Path(folder, function.__module__)
            stamp, name = self._impl.locator.get_source_stamp(), self._impl.filename_base
            self._movable_file = IndexDataCacheFile(str(self._folder), name, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        files = [self._movable_file] if self._folder else []
        # A folder that can be written is to end up with every kernel.
        for file in files if self._fills_folder() else [*files, self._own_file]:
            self._cache_file = file  # The last one tried is the one that is saved to.
            if (found := self._load(signature, context)) is not None:
                return found
        log.info("compiling %s.%s", self._py_func.__module__, self._py_func.__name__)
        return None

    def _fills_folder(self) -> bool:
        if self._folder is None:
            return False
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
        return os.access(self._folder, os.W_OK)

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except OSError:
            return None
        except (AttributeError, ImportError):
            # An older release's index may name classes that have since been renamed or moved.
            with suppress(OSError):
                self.flush()
            return None

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), self._digest)


@cache
def _digest_with_imports(source: Path) -> str:
    digests: dict[Path, bytes] = {}
    waiting = [source]
    while waiting:
        if (path := waiting.pop()) not in digests:
            digests[path], imported = _digest_and_imports(path)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()


@cache
def _digest_and_imports(source: Path) -> tuple[bytes, list[Path]]:
    text = source.read_text(encoding="utf-8") if source.is_file() else ""
    candidates = []
    for module, names in _IMPORT.findall(text):
        place = _PACKAGE.joinpath(*module.split(".")[1:])
        candidates.append(place.with_suffix(".py"))
        if place.is_dir():
            candidates += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
    return hashlib.sha256(text.encode()).digest(), [path for path in candidates if path.is_file()]
