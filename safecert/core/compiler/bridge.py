"""Compile a routine with numba, behind an entry that needs nothing of numba's to run.

    PyObject *kernel(PyObject *arguments)

It uses only Python's stable interface. Arrays come through the buffer protocol, and each is checked
against the type that was compiled for.
"""

import sys
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from safecert.core.compiler.native import assemble
from safecert.errors import SafeCertError

# Callers own every array, so compiled code does without numba's allocator and reference counts.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_OPTIONS |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_BYTE, _INT, _SIZE = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_POINTER = _BYTE.as_pointer()
# A format may spell out this machine's byte order, as that of an array from Zarr or HDF5 does.
_OWN_ORDER = _BYTE(ord("<" if sys.byteorder == "little" else ">"))
_BUFFER = {  # Py_buffer
    "data": _POINTER,
    "owner": _POINTER,
    "bytes": _SIZE,
    "itemsize": _SIZE,
    "readonly": _INT,
    "ndim": _INT,
    "format": _POINTER,
    "shape": _SIZE.as_pointer(),
    **dict.fromkeys(("strides", "suboffsets", "internal"), _POINTER),
}
_WANTED = 0x3D  # PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | PyBUF_WRITABLE


def _call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    function = ir.FunctionType(ir.VoidType(), [_POINTER] * 4 + [_SIZE])
    buffers = [builder.inttoptr(address, _POINTER) for address in args[1:5]]
    builder.call(builder.inttoptr(args[0], function.as_pointer()), [*buffers, args[5]])
    return context.get_dummy_value()


@cache
def _register_call(call_kernel: Callable[..., None]) -> None:
    """Teach numba that calling this function calls the kernel at its first argument."""
    addresses = [types.int64] * 6

    def typer(kernel: Any, constants: Any, carry: Any, out: Any, passed: Any, lanes: Any) -> Any:
        return types.void(*addresses)

    extending.type_callable(call_kernel)(lambda context: typer)
    extending.lower_builtin(call_kernel, *addresses)(_call)


@cache
def _register(function: Callable[..., Any]) -> None:
    extending.register_jitable(**_OPTIONS)(function)


def compile_routine(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    helpers: Iterable[Callable[..., Any]],
    call_kernel: Callable[..., None],
) -> bytes:
    if numba.config.DISABLE_JIT:
        raise SafeCertError(
            "NUMBA_DISABLE_JIT is set, but SafeCert's kernels exist only as compiled code. "
            "Unset it before numba is imported, or use the safecert command, which ignores it."
        )
    with numba.core.compiler_lock.global_compiler_lock:
        _register_call(call_kernel)
        for helper in list(helpers):
            _register(helper)
        signature = tuple(map(numba.typeof, args))
        compiled = numba.njit(signature, **_OPTIONS)(function).overloads[signature]
        return assemble(str(_Entry(compiled).module), compiled.library.get_llvm_str())


class _Entry:
    def __init__(self, compiled: Any) -> None:
        context = self._context = compiled.target_context
        self.module = context.create_module("entry")
        entry = ir.Function(self.module, ir.FunctionType(_POINTER, [_POINTER]), "kernel")
        builder = self._builder = ir.IRBuilder(entry.append_basic_block())
        given, returned = compiled.signature.args, compiled.signature.return_type
        args = self._items(given, entry.args[0])
        self._stop_if(cgutils.is_not_null(builder, self._python("PyErr_Occurred", _POINTER)))
        state = self._python("PyEval_SaveThread", _POINTER)
        callee = context.declare_function(self.module, compiled.fndesc)
        status, result = context.call_conv.call_function(builder, callee, returned, given, args)
        self._python("PyEval_RestoreThread", ir.VoidType(), state)
        self._refuse_if(status.is_error)
        builder.ret(self._boxed(returned, result))

    def _python(self, name: str, result: Any, *args: Any) -> Any:
        kind = ir.FunctionType(result, [arg.type for arg in args])
        return self._builder.call(cgutils.get_or_insert_function(self.module, kind, name), args)

    def _stop_if(self, condition: Any) -> None:
        """Python has set an exception."""
        with self._builder.if_then(condition, likely=False):
            self._builder.ret(_POINTER(None))

    def _refuse_if(self, condition: Any) -> None:
        """With a TypeError."""
        with self._builder.if_then(condition, likely=False):
            self._python("PyErr_BadArgument", _INT)
            self._builder.ret(_POINTER(None))

    def _items(self, kinds: Any, given: Any) -> list[Any]:
        builder, size = self._builder, self._python("PyTuple_Size", _SIZE, given)
        self._refuse_if(builder.icmp_signed("!=", size, _SIZE(len(kinds))))
        return [
            self._unboxed(kind, self._python("PyTuple_GetItem", _POINTER, given, _SIZE(i)))
            for i, kind in enumerate(kinds)
        ]

    def _unboxed(self, kind: Any, given: Any) -> Any:
        context, builder = self._context, self._builder
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, self._items(kind, given))
        if isinstance(kind, types.Array):
            return self._array(kind, given)
        if isinstance(kind, types.Float):
            return self._python("PyFloat_AsDouble", ir.DoubleType(), given)
        if isinstance(kind, types.Boolean):
            return builder.icmp_signed(">", self._python("PyObject_IsTrue", _INT, given), _INT(0))
        whole = self._python("PyLong_AsLongLong", _SIZE, given)
        return context.cast(builder, whole, types.int64, kind)

    def _array(self, kind: Any, given: Any) -> Any:
        if kind.layout != "C":
            raise TypeError("a routine's arrays must be in C order")
        context, builder = self._context, self._builder
        view = cgutils.alloca_once(builder, ir.LiteralStructType(_BUFFER.values()))
        failed = self._python(
            "PyObject_GetBuffer", _INT, given, builder.bitcast(view, _POINTER), _INT(_WANTED)
        )
        self._stop_if(builder.icmp_signed("!=", failed, _INT(0)))
        fields = dict(zip(_BUFFER, cgutils.unpack_tuple(builder, builder.load(view), len(_BUFFER))))
        # The arguments keep the array alive, and the array its shape.
        self._python("PyBuffer_Release", ir.VoidType(), builder.bitcast(view, _POINTER))
        element = context.get_data_type(kind.dtype)
        itemsize = context.get_abi_sizeof(element)
        first, second = (builder.load(builder.gep(fields["format"], [_SIZE(i)])) for i in (0, 1))
        letter = builder.select(builder.icmp_signed("==", first, _OWN_ORDER), second, first)
        real = builder.icmp_signed("==", letter, _BYTE(ord("d")))
        expected = (
            (fields["ndim"], kind.ndim),
            (fields["itemsize"], itemsize),
            (real, kind.dtype == types.float64),
        )
        for found, wanted in expected:
            self._refuse_if(builder.icmp_signed("!=", found, found.type(int(wanted))))
        shape = [builder.load(builder.gep(fields["shape"], [_SIZE(i)])) for i in range(kind.ndim)]
        strides = [_SIZE(itemsize)]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(fields["data"], element.as_pointer())
        layout = {"shape": shape, "strides": strides, "itemsize": itemsize}
        context.populate_array(array, data=data, meminfo=None, **layout)
        return array._getvalue()

    def _boxed(self, kind: Any, result: Any) -> Any:
        if isinstance(kind, types.Float):
            return self._python("PyFloat_FromDouble", _POINTER, result)
        if kind == types.none:
            result, kind = _SIZE(0), types.int64
        whole = self._context.cast(self._builder, result, kind, types.int64)
        return self._python("PyLong_FromLongLong", _POINTER, whole)
