"""Write operations on `Lanes` as LLVM instructions on SIMD vectors."""

import math
from collections.abc import Callable
from itertools import count

from safecert.core.compiler.lanes import Lanes, bits_of

# This function returns `y`, but with the C library's function of `x` in the lanes of the mask.
_SLOW = """define internal {vector}
@slow_{name}{width}({vector} %x, {vector} %y, i{width} %mask) cold nounwind {{
entry:
  br label %loop
loop:
  %left = phi i{width} [%mask, %entry], [%rest, %loop]
  %before = phi {vector} [%y, %entry], [%after, %loop]
  %lane = call i{width} @llvm.cttz.i{width}(i{width} %left, i1 true)
  %argument = extractelement {vector} %x, i{width} %lane
  %value = call double @llvm.{name}.f64(double %argument)
  %after = insertelement {vector} %before, double %value, i{width} %lane
  %lower = sub i{width} %left, 1
  %rest = and i{width} %left, %lower
  %more = icmp ne i{width} %rest, 0
  br i1 %more, label %loop, label %done
done:
  ret {vector} %after
}}"""


class VectorEmitter:
    """The body of one LLVM function under construction, on vectors of `width` lanes.

    It is an `Emitter`, and `lanes.py` says what those methods do.

    Attributes:
        lines: the instructions so far.
        declarations: the further functions that those call, as an ordered set.
        block: the label of the basic block that is being written.
    """

    def __init__(self, width: int, fused: bool) -> None:
        self.width = width
        # The flags nnan, ninf and reassoc must never be set: they would let LLVM drop a NaN.
        self._flags = "contract" if fused else ""
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.block = "body"
        self._known: dict[str, Lanes] = {}
        self._numbers = count()

    def _type(self, element: str = "double") -> str:
        return f"<{self.width} x {element}>"

    def _typed(self, value: Lanes) -> str:
        return f"{self._type(value.element)} {value.name}"

    def emit(self, instruction: str, element: str = "double") -> Lanes:
        """Append an instruction, unless the same one is already there, and return its value."""
        if instruction not in self._known:
            name = f"%v{next(self._numbers)}"
            self._known[instruction] = Lanes(self, name, element)
            self.lines.append(f"{name} = {instruction}")
        return self._known[instruction]

    def forget(self) -> None:
        """Reuse none of the instructions so far, since memory or the basic block has changed."""
        self._known.clear()

    def address(self, base: str, offset: int | str) -> str:
        """Return the address of a double. `offset` is a number, or the name of an LLVM value."""
        return self.emit(f"getelementptr double, ptr %{base}, i64 {offset}", "ptr").name

    def load(self, base: str, offset: int | str) -> Lanes:
        return self.emit(f"load {self._type()}, ptr {self.address(base, offset)}, align 8")

    def broadcast(self, base: str, offset: int) -> Lanes:
        """Return a vector with the one double at `base + offset` in every lane."""
        one = self.emit(f"load <1 x double>, ptr {self.address(base, offset)}, align 8")
        return self.emit(
            f"shufflevector <1 x double> {one.name}, <1 x double> poison, "
            f"{self._type('i32')} zeroinitializer"
        )

    def store(self, value: Lanes, base: str, offset: int | str) -> None:
        address = self.address(base, offset)
        self.lines.append(f"store {self._typed(value)}, ptr {address}, align 8")

    def splat(self, number: Lanes | float, element: str = "double") -> Lanes:
        if isinstance(number, Lanes):
            return number
        text = f"0x{bits_of(number) % 2**64:016X}" if element == "double" else str(number)
        return Lanes(self, f"splat ({element} {text})", element)

    def binary(self, op: str, a: Lanes, b: Lanes) -> Lanes:
        op = f"f{op} {self._flags}" if a.element == "double" else op
        return self.emit(f"{op} {self._typed(a)}, {b.name}", a.element)

    def negated(self, x: Lanes) -> Lanes:
        return self.emit(f"fneg {self._flags} {self._typed(x)}")

    def compare(self, predicate: str, a: Lanes, b: Lanes) -> Lanes:
        op = "fcmp" if a.element == "double" else "icmp"
        return self.emit(f"{op} {predicate} {self._typed(a)}, {b.name}", "i1")

    def select(self, mask: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
        return self.emit(f"select {', '.join(map(self._typed, (mask, then, otherwise)))}")

    def bitcast(self, x: Lanes) -> Lanes:
        element = "i64" if x.element == "double" else "double"
        return self.emit(f"bitcast {self._typed(x)} to {self._type(element)}", element)

    def nan_where(self, x: Lanes, mask: Lanes) -> Lanes:
        # A double with every bit set is a NaN, so one `or` with the mask does what a blend would.
        ones = self.emit(f"sext {self._typed(mask)} to {self._type('i64')}", "i64")
        return (x.bitcast() | ones).bitcast()

    def call(self, function: str, *operands: Lanes | float) -> Lanes:
        arguments = ", ".join(self._typed(self.splat(operand)) for operand in operands)
        return self.emit(f"call {self._type()} @llvm.{function}.v{self.width}f64({arguments})")

    def elementary(self, function: Callable[..., Lanes], *operands: Lanes) -> Lanes:
        return function(*operands)

    def remainder(self, a: Lanes, b: Lanes) -> Lanes:
        # The fused multiply-add is exact while a double can hold the whole quotient. Beyond that,
        # and for an infinite `b`, C's `fmod` is used.
        ratio = a / b
        usual = self.call("fma", -self.call("trunc", ratio), b, a)
        rare = (abs(ratio) > 2.0**52) | abs(b).compare("oeq", math.inf)
        slow = self._branch_if_any(rare, f"frem {self._typed(a)}, {b.name}", usual)
        return rare.select(slow, usual)

    def table_entry(self, table: Lanes, place: Lanes) -> Lanes:
        # A table is given by its address. Entries are loaded one by one, as any processor can.
        addresses, found = table + self.call("trunc", place) * 8, "poison"
        whole = self.emit(f"fptosi {self._typed(addresses)} to {self._type('i64')}", "i64")
        for lane in range(self.width):
            address = self.emit(f"extractelement {self._typed(whole)}, i32 {lane}").name
            pointer = self.emit(f"inttoptr i64 {address} to ptr").name
            value = self.emit(f"load double, ptr {pointer}, align 8").name
            result = self.emit(f"insertelement {self._type()} {found}, double {value}, i32 {lane}")
            found = result.name
        return result

    def library_where(self, mask: Lanes, function: str, x: Lanes, usual: Lanes) -> Lanes:
        vector, width = self._type(), self.width
        self.declarations[_SLOW.format(name=function, vector=vector, width=width)] = None
        arguments = f"{self._typed(x)}, {self._typed(usual)}, i{width} %BITS"
        call = f"call {vector} @slow_{function}{width}({arguments})"
        return self._branch_if_any(mask, call, usual)

    def _branch_if_any(self, mask: Lanes, slow: str, usual: Lanes) -> Lanes:
        """Return the value of the instruction `slow` if any lane of `mask` is set, or else `usual`.

        `slow` runs only in the first case. In its text, `%BITS` stands for the mask as an integer.
        """
        label, before = f"rare{next(self._numbers)}", self.block
        self.lines += [
            f"%{label}.bits = bitcast {self._typed(mask)} to i{self.width}",
            f"%{label}.any = icmp ne i{self.width} %{label}.bits, 0",
            f"br i1 %{label}.any, label %{label}, label %{label}.done",
            f"{label}:",
            f"%{label}.mixed = {slow.replace('BITS', f'{label}.bits')}",
            f"br label %{label}.done",
            f"{label}.done:",
        ]
        self.block = f"{label}.done"
        phi = f"phi {self._type()} [%{label}.mixed, %{label}], [{usual.name}, %{before}]"
        return self.emit(phi)
