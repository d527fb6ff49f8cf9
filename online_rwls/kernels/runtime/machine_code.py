"""From LLVM's form of a kernel to machine code, and from that to a function that Python can call.

Code is made for a level of the processor's family, never for one model, so that it can be shipped.
Loading it needs none of numba's compiler, whose set-up takes longer than all our imports.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numba
from numba import _dynfunc  # type: ignore[attr-defined]
from numba.core import config
from numba.core.codegen import JITCPUCodegen, get_host_cpu_features
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from online_rwls.kernels.runtime.stack import with_small_frames

_ENTRY, _ENVIRONMENT = "online_rwls_entry", "online_rwls_environment"
_ADDRESS = "numba.dynamic.globals"  # how numba names a constant that only this process can use
_FAMILY = llvm.get_process_triple().partition("-")[0]
_X86_V2 = {"cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"}
_X86_V3 = _X86_V2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
# LLVM's name for each level, best first, with the features that it needs.
LEVELS: dict[str, set[str]] = (
    {"x86-64-v3": _X86_V3, "x86-64": set()} if _FAMILY == "x86_64" else {"generic": set()}
)
_settings: Any = config


class MachineCode(NamedTuple):
    object_file: bytes
    constants: list[Any]  # the Python objects that it refers to


@cache
def host_level() -> str:
    """The best level that this processor has, and that numba's settings allow."""
    features = set(get_host_cpu_features().split(","))
    if _settings.CPU_FEATURES is not None:
        features &= set(_settings.CPU_FEATURES.split(","))
    return next(
        level for level, needs in LEVELS.items() if all(f"+{need}" in features for need in needs)
    )


def platform_of(level: str) -> tuple[object, ...]:
    """Everything outside the package that machine code is valid for."""
    python = sys.implementation.cache_tag, EXTENSION_SUFFIXES[0], sys.platform
    compiler = numba.__version__, llvmlite.__version__
    options = (bool(getattr(config, name, False)) for name in ("BOUNDSCHECK", "USING_SVML"))
    return _FAMILY, level, *python, *compiler, *options


class _Backend(JITCPUCodegen):
    """numba's settings for this system, at one level, with a symbol table of its own."""

    def __init__(self, level: str) -> None:
        self._level = level
        super().__init__("online_rwls")

    def _get_host_cpu_name(self) -> str:
        return self._level

    def _get_host_cpu_features(self) -> str:
        return ""


def emit(compiled: Any, level: str) -> MachineCode:
    """Optimise numba's result for a kernel as a whole, and make machine code of it."""
    described, module = compiled.fndesc, compiled.library._get_module_for_linking().clone()
    module = with_small_frames(module, described.qualname)
    exported = {described.llvm_cpython_wrapper_name: _ENTRY, described.env_name: _ENVIRONMENT}
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name in exported:
            symbol.name, symbol.linkage = exported[symbol.name], "external"
        elif not symbol.is_declaration and not symbol.name.startswith(_ADDRESS):
            symbol.linkage = "internal"
    module.verify()
    backend: Any = _Backend(level)
    passes, builder = backend._module_pass_manager()
    passes.run(module, builder)
    if any(symbol.name.startswith(_ADDRESS) for symbol in module.global_variables):
        raise TypeError(f"{described.qualname} holds an address, so its code cannot be kept")
    return MachineCode(backend._tm.emit_object(module), list(compiled.environment.consts))


def load(code: MachineCode, function: Callable[..., Any]) -> Callable[..., Any]:
    """Make machine code callable under the name of `function`. It trusts its arguments' types."""
    rtsys.initialize(cpu_target.target_context)  # names the C functions that allocate arrays
    backend: Any = _Backend(host_level())
    engine = backend._engine._ee
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    engine.finalize_object()
    environment = _dynfunc.Environment(function.__globals__)
    environment.consts[:] = code.constants
    slot = ctypes.c_void_p.from_address(engine.get_global_value_address(_ENVIRONMENT))
    slot.value = id(environment)
    address = engine.get_function_address(_ENTRY)
    home, kept_alive = sys.modules[function.__module__], (backend,)
    return _dynfunc.make_function(home, function.__name__, "", address, environment, kept_alive)
