"""Generated code to a callable address, through the LLVM that numba brings."""

import threading
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba

from safecert.kernels.compiler.cache import cached_object, source_digest
from safecert.kernels.compiler.codegen import Recipe, generate

_lock = threading.Lock()
_engines: list[Any] = []  # an address is good only while its engine lives


@cache
def processor() -> tuple[str, str]:
    """The processor's name and features. NUMBA_CPU_NAME and NUMBA_CPU_FEATURES override them."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return (
        llvm.get_host_cpu_name() if name is None else name,
        numba.core.codegen.get_host_cpu_features() if features is None else features,
    )


def register_width() -> int:
    """Doubles in one SIMD register."""
    features = processor()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def _machine() -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, codemodel="jitdefault", jit=True)


def _assemble(source: str) -> bytes:
    module = llvm.parse_assembly(source)
    module.triple = llvm.get_process_triple()
    return bytes(_machine().emit_object(module))


@cache
def load_kernel(recipe: Recipe) -> tuple[int, int]:
    """The kernel's address, and how many rows of `out` it uses."""

    def build() -> bytes:
        source, rows = generate(recipe, register_width())
        return rows.to_bytes(8) + _assemble(source)

    with _lock:
        # Named by the recipe, since writing the source takes longer than loading its code.
        host = llvmlite.__version__, llvm.get_process_triple(), processor()
        stored = cached_object(f"{source_digest()} {host}\n{recipe}", build)
        rows, code = int.from_bytes(stored[:8]), stored[8:]
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
        return int(engine.get_function_address("kernel")), rows
