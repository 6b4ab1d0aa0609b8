"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import types
from numba.core.base import BaseContext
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


def kernel(function: Function) -> Function:
    """Compile ``function`` on its first call from Python. It runs without the GIL."""
    function.__qualname__ += f"_{_SOURCE_DIGEST}_{WIDTH}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # No writable cache folder anywhere: compile in each process.
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def step(function: Function) -> Function:
    """Compile ``function`` as a part of the kernels that call it. Python cannot call it."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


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
