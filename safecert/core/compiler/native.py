"""Turn LLVM source into machine code at a callable address, through llvmlite."""

import marshal
import os
import threading
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from safecert.core.compiler.codegen import Recipe, generate
from safecert.support.cache import cached_object
from safecert.support.source import source_digest

_lock = threading.RLock()
# An address is valid only while the engine that loaded it lives, so every engine is kept.
_engines: list[Any] = []


@cache
def processor() -> tuple[str, str]:
    """Return the name and the features of the processor to compile for.

    The environment variables NUMBA_CPU_NAME and NUMBA_CPU_FEATURES override those of this machine.
    """
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name = os.environ.get("NUMBA_CPU_NAME", llvm.get_host_cpu_name())
    try:
        features = "" if name.lower() == "generic" else llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features, and will infer them from the name.
        features = ""
    return name, os.environ.get("NUMBA_CPU_FEATURES", features)


@cache
def host() -> str:
    """Return a text that names all that machine code depends on, other than its source."""
    return repr([llvmlite.__version__, llvm.get_process_triple(), processor()])


def register_width() -> int:
    """Return how many doubles fit in one SIMD register."""
    features = processor()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def _machine() -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, codemodel="jitdefault", jit=True)


def assemble(source: str, *linked: str) -> bytes:
    """Return the object code of the LLVM module `source`, linked with any further modules."""
    with _lock:
        module = llvm.parse_assembly(source)
        for more in linked:
            module.link_in(llvm.parse_assembly(more))
        module.triple = llvm.get_process_triple()
        return bytes(_machine().emit_object(module))


def load_object(code: bytes) -> int:
    """Load object code, and return the address of its function named `kernel`."""
    with _lock:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
        return int(engine.get_function_address("kernel"))


@cache
def load_kernel(recipe: Recipe) -> tuple[int, int]:
    """Return the address of the recipe's kernel, and how many rows of `out` it uses.

    The kernel is compiled only if it is not in the cache on disk.
    """

    def build() -> bytes:
        source, rows = generate(recipe, register_width())
        return rows.to_bytes(8) + assemble(source)

    # The cache's key holds the recipe, not the LLVM source, which takes longer to write than the
    # code takes to load. Version 2 of marshal gives equal values equal bytes.
    key = f"{source_digest('core/compiler')} {host()}".encode()
    with _lock:
        stored = cached_object(key + marshal.dumps(tuple(vars(recipe).values()), 2), build)
        return load_object(stored[8:]), int.from_bytes(stored[:8])
