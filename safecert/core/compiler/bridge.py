"""Compile a routine with numba, behind an entry point that runs without numba.

    PyObject *kernel(PyObject *arguments)

The entry point uses only Python's stable C interface, so the object code can be cached and loaded
without importing numba. Arrays come through the buffer protocol, and each is checked against the
type that the routine was compiled for.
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
_NATIVE_ORDER = _BYTE(ord("<" if sys.byteorder == "little" else ">"))
# The fields of Python's C struct `Py_buffer`, in order.
_BUFFER = {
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
    """Emit the call of a kernel whose address, buffers and lane count are the integers `args`."""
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
    """Return the object code of `function`, compiled for the types of `args`."""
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
    """The LLVM `module` of the entry point for a function that numba has compiled.

    The entry point converts and checks the arguments, calls the function with the GIL released, and
    converts its result to a Python number.
    """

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
        """Emit a call to a function of Python's C interface, whose return type is `result`."""
        kind = ir.FunctionType(result, [arg.type for arg in args])
        return self._builder.call(cgutils.get_or_insert_function(self.module, kind, name), args)

    def _stop_if(self, condition: Any) -> None:
        """Emit a return of NULL under `condition`, for an exception that Python has already set."""
        with self._builder.if_then(condition, likely=False):
            self._builder.ret(_POINTER(None))

    def _refuse_if(self, condition: Any) -> None:
        """Emit code that raises a TypeError under `condition`."""
        with self._builder.if_then(condition, likely=False):
            self._python("PyErr_BadArgument", _INT)
            self._builder.ret(_POINTER(None))

    def _items(self, kinds: Any, given: Any) -> list[Any]:
        """Return the native values of the items of a Python tuple, whose length is checked."""
        builder, size = self._builder, self._python("PyTuple_Size", _SIZE, given)
        self._refuse_if(builder.icmp_signed("!=", size, _SIZE(len(kinds))))
        return [
            self._unboxed(kind, self._python("PyTuple_GetItem", _POINTER, given, _SIZE(i)))
            for i, kind in enumerate(kinds)
        ]

    def _unboxed(self, kind: Any, given: Any) -> Any:
        """Return the native value, of the numba type `kind`, of the Python object `given`."""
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
        """Return a numba array over the object's buffer, after checking its rank and item type."""
        if kind.layout != "C":
            raise TypeError("a routine's arrays must be in C order")
        context, builder = self._context, self._builder
        view = cgutils.alloca_once(builder, ir.LiteralStructType(_BUFFER.values()))
        failed = self._python(
            "PyObject_GetBuffer", _INT, given, builder.bitcast(view, _POINTER), _INT(_WANTED)
        )
        self._stop_if(builder.icmp_signed("!=", failed, _INT(0)))
        fields = dict(zip(_BUFFER, cgutils.unpack_tuple(builder, builder.load(view), len(_BUFFER))))
        # The view can be released now: the arguments keep the array alive, and with it its shape.
        self._python("PyBuffer_Release", ir.VoidType(), builder.bitcast(view, _POINTER))
        element = context.get_data_type(kind.dtype)
        itemsize = context.get_abi_sizeof(element)
        first, second = (builder.load(builder.gep(fields["format"], [_SIZE(i)])) for i in (0, 1))
        letter = builder.select(builder.icmp_signed("==", first, _NATIVE_ORDER), second, first)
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
        """Return the result as a Python float or int. None becomes 0."""
        if isinstance(kind, types.Float):
            return self._python("PyFloat_FromDouble", _POINTER, result)
        if kind == types.none:
            result, kind = _SIZE(0), types.int64
        whole = self._context.cast(self._builder, result, kind, types.int64)
        return self._python("PyLong_FromLongLong", _POINTER, whole)
