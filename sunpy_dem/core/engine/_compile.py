"""How kernels are compiled and cached."""

import contextlib
import functools
import hashlib
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler, CompileResult
from numba.core.typing import Signature
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., object])
#: See `sized`.
Channels: TypeAlias = tuple[int, ...] | np.ndarray


def _target_features() -> str:
    """The instruction sets that numba will compile for."""
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES)
    try:
        return str(binding.get_host_cpu_features().flatten()) if numba.config.ENABLE_AVX else ""
    except RuntimeError:  # LLVM cannot tell on this system.
        return ""


#: Pixels solved side by side: two AVX-512 or two AVX2 registers. One register leaves the processor waiting
#: on divisions, and four leave AVX2 short of registers.
WIDTH = 16 if "+avx512f" in _target_features() else 8

# Kernels allocate nothing on the heap, so they do without numba's reference counting.
# There is no fast-math: NaN must survive every operation.
_OPTIONS: dict[str, str | bool] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# numba only notices changes to a kernel's own file, not to the steps that it calls.
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
).hexdigest()[:10]


@functools.cache
def _announce() -> None:
    """Once, and only to a person: a pipeline's log has no use for it."""
    if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        print("sunpy_dem is compiling. Each method takes some seconds the first time, and is kept.", file=sys.stderr)


class _ForgivingCache(FunctionCache):
    """A cache that is damaged, or on a full disk, costs only a compilation."""

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            found = None
        if found is None:
            _announce()
        return found

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            warnings.warn(
                f"Compiled code could not be kept in {self.cache_path} ({error.strerror}), so every run will compile "
                "it again. Free some space, or set NUMBA_CACHE_DIR to another folder.",
                stacklevel=1,
            )


def _refuse(*_: object) -> NoReturn:
    raise OSError("sunpy_dem's kernels exist only as compiled code, and NUMBA_DISABLE_JIT is set. Unset it.")


def kernel(function: Function) -> Function:
    """Compile ``function`` on its first call from Python. It runs without the GIL."""
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse)
    function.__qualname__ += f"_{_SOURCE_DIGEST}_{WIDTH}"
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # No writable cache folder anywhere: compile in each process.
        compiled._cache = _ForgivingCache(function)  # noqa: SLF001 - numba has no other way to choose the cache.
    return cast(Function, compiled)


class _StepCompiler(Compiler):
    """
    Leaves a step as LLVM code to be inlined. Otherwise numba optimises it and makes machine code that nothing calls, at
    every level of nesting, which takes a third of the time. If numba renames what is replaced here, it does so again.
    """

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        if (module := getattr(library, "_final_module", None)) is not None:
            library._optimize_final_module = functools.partial(_only_for_inlining, module)  # noqa: SLF001
            library.enable_object_caching()
            self.state.library = library
        return super().compile_extra(function)


def _only_for_inlining(module: binding.ModuleRef) -> None:
    for function in module.functions:
        if not function.is_declaration and any(b"alwaysinline" in each for each in function.attributes):
            function.linkage = "available_externally"


def step(function: Function) -> Function:
    """Compile ``function`` as a part of the kernels that call it. Python cannot call it."""
    compiled = numba.njit(no_cpython_wrapper=True, forceinline=True, pipeline_class=_StepCompiler, **_OPTIONS)(function)
    return cast(Function, compiled)


def sized(channels: int) -> Channels:
    """
    Something whose ``len`` is ``channels``, to pass to a kernel.

    The compiler knows the length of a tuple, and unrolls the algebra. That is worth a second
    compilation for AIA's six channels; all other counts share one general version.
    """
    return (0,) * 6 if channels == 6 else np.empty(channels)


@intrinsic
def size_of(_: object, channels: types.Type) -> tuple[Signature, Callable[..., ir.Value]]:
    """The reverse of `sized`, inside a kernel. A known count stays known to every step that is given it."""
    result = types.IntegerLiteral(len(channels)) if isinstance(channels, types.BaseTuple) else types.intp

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        return context.get_function(len, types.intp(channels))(builder, values)

    return result(channels), lower
