"""SIMD vectors that write LLVM instructions when they are used in Python arithmetic.

A *lane* is one element of such a vector. Every operation here acts on each lane separately.
"""

import struct
from dataclasses import dataclass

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


def bits_of(number: float) -> int:
    """Return the bits of a double as a signed 64-bit integer."""
    return int(struct.unpack("<q", struct.pack("<d", number))[0])


class Emitter:
    """The body of one LLVM function under construction, on vectors of `width` lanes.

    Attributes:
        lines: the instructions so far.
        declarations: the further functions that those call, as an ordered set.
        block: the label of the basic block that is being written.
    """

    def __init__(self, width: int, fused: bool) -> None:
        self.width = width
        # The flags nnan, ninf and reassoc must never be set: they would let LLVM drop a NaN.
        self.flags = "contract" if fused else ""
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.block = "body"
        self._known: dict[str, Lanes] = {}

    def type(self, element: str = "double") -> str:
        return f"<{self.width} x {element}>"

    def emit(self, instruction: str, element: str = "double") -> Lanes:
        """Append an instruction, unless the same one is already there, and return its value."""
        if instruction not in self._known:
            name = f"%v{len(self._known)}"
            self._known[instruction] = Lanes(self, name, element)
            self.lines.append(f"{name} = {instruction}")
        return self._known[instruction]

    def splat(self, number: Lanes | float, element: str = "double") -> Lanes:
        """Return a vector with `number` in every lane. A vector is returned as it is."""
        if isinstance(number, Lanes):
            return number
        text = f"0x{bits_of(number) % 2**64:016X}" if element == "double" else str(number)
        return Lanes(self, f"splat ({element} {text})", element)

    def _address(self, base: str, offset: int) -> str:
        return self.emit(f"getelementptr double, ptr %{base}, i64 {offset}", "ptr").name

    def load(self, base: str, offset: int) -> Lanes:
        return self.emit(f"load {self.type()}, ptr {self._address(base, offset)}, align 8")

    def broadcast(self, base: str, offset: int) -> Lanes:
        """Return a vector with the one double at `base + offset` in every lane."""
        one = self.emit(f"load <1 x double>, ptr {self._address(base, offset)}, align 8")
        return self.emit(
            f"shufflevector <1 x double> {one.name}, <1 x double> poison, "
            f"{self.type('i32')} zeroinitializer"
        )

    def store(self, value: Lanes, base: str, offset: int) -> None:
        address = self._address(base, offset)
        self.lines.append(f"store {value.typed}, ptr {address}, align 8")

    def call(self, intrinsic: str, *operands: Lanes | float) -> Lanes:
        name = f"@llvm.{intrinsic}.v{self.width}f64"
        arguments = ", ".join(self.splat(operand).typed for operand in operands)
        return self.emit(f"call {self.type()} {name}({arguments})")

    def gather(self, addresses: Lanes) -> Lanes:
        """Return the double at each address. They are loaded one by one, as any processor can."""
        whole, found = self.emit(f"fptosi {addresses.typed} to {self.type('i64')}", "i64"), "poison"
        for lane in range(self.width):
            address = self.emit(f"extractelement {whole.typed}, i32 {lane}").name
            pointer = self.emit(f"inttoptr i64 {address} to ptr").name
            value = self.emit(f"load double, ptr {pointer}, align 8").name
            result = self.emit(f"insertelement {self.type()} {found}, double {value}, i32 {lane}")
            found = result.name
        return result

    def library_where(self, mask: Lanes, intrinsic: str, x: Lanes, usual: Lanes) -> Lanes:
        """Return `usual`, but the C library's slower function of `x` in the lanes of `mask`."""
        vector, width = self.type(), self.width
        self.declarations[_SLOW.format(name=intrinsic, vector=vector, width=width)] = None
        call = f"call {vector} @slow_{intrinsic}{width}({x.typed}, {usual.typed}, i{width} %BITS)"
        return self._branch_if_any(mask, call, usual)

    def fmod_where(self, mask: Lanes, a: Lanes, b: Lanes, usual: Lanes) -> Lanes:
        """Return `usual`, but C's `fmod(a, b)` in the lanes of `mask`."""
        return mask.select(self._branch_if_any(mask, f"frem {a.typed}, {b.name}", usual), usual)

    def _branch_if_any(self, mask: Lanes, slow: str, usual: Lanes) -> Lanes:
        """Return the value of the instruction `slow` if any lane of `mask` is set, or else `usual`.

        `slow` runs only in the first case. In its text, `%BITS` stands for the mask as an integer.
        """
        label, before = f"rare{len(self._known)}", self.block
        self.lines += [
            f"%{label}.bits = bitcast {mask.typed} to i{self.width}",
            f"%{label}.any = icmp ne i{self.width} %{label}.bits, 0",
            f"br i1 %{label}.any, label %{label}, label %{label}.done",
            f"{label}:",
            f"%{label}.mixed = {slow.replace('BITS', f'{label}.bits')}",
            f"br label %{label}.done",
            f"{label}.done:",
        ]
        self.block = f"{label}.done"
        phi = f"phi {self.type()} [%{label}.mixed, %{label}], [{usual.name}, %{before}]"
        return self.emit(phi)


@dataclass(frozen=True, eq=False)
class Lanes:
    """A vector of doubles, of their bits (`i64`), or of truth values (`i1`)."""

    emitter: Emitter
    name: str
    element: str

    @property
    def typed(self) -> str:
        return f"{self.emitter.type(self.element)} {self.name}"

    def _like(self, other: Lanes | float) -> Lanes:
        return self.emitter.splat(other, self.element)

    def _binary(self, op: str, other: Lanes | float) -> Lanes:
        op = f"f{op} {self.emitter.flags}" if self.element == "double" else op
        return self.emitter.emit(f"{op} {self.typed}, {self._like(other).name}", self.element)

    def compare(self, predicate: str, other: Lanes | float) -> Lanes:
        """Return the mask of the lanes in which an LLVM comparison holds.

        If a double is NaN, an ordered predicate (`olt`, `oeq`) is false and an unordered one
        (`ult`) is true. `uno` tests for NaN alone. The operators `<` and `>` are ordered.
        """
        op = "fcmp" if self.element == "double" else "icmp"
        return self.emitter.emit(f"{op} {predicate} {self.typed}, {self._like(other).name}", "i1")

    def select(self, then: Lanes | float, otherwise: Lanes | float) -> Lanes:
        """Return `then` in the lanes where this mask is set, and `otherwise` in the rest."""
        a, b = self.emitter.splat(then), self.emitter.splat(otherwise)
        return self.emitter.emit(f"select {self.typed}, {a.typed}, {b.typed}")

    def bitcast(self) -> Lanes:
        """Return doubles as their bits, or bits as doubles."""
        element = "i64" if self.element == "double" else "double"
        return self.emitter.emit(f"bitcast {self.typed} to {self.emitter.type(element)}", element)

    def nan_where(self, mask: Lanes) -> Lanes:
        """Return this vector with NaN in the lanes of `mask`."""
        # A double with every bit set is a NaN, so one `or` with the mask does what a blend would.
        ones = self.emitter.emit(f"sext {mask.typed} to {self.emitter.type('i64')}", "i64")
        return (self.bitcast() | ones).bitcast()

    def __add__(self, other: Lanes | float) -> Lanes:
        return self._binary("add", other)

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self._binary("sub", other)

    def __rsub__(self, other: float) -> Lanes:
        return self._like(other) - self

    def __mul__(self, other: Lanes | float) -> Lanes:
        return self._binary("mul", other)

    def __truediv__(self, other: Lanes | float) -> Lanes:
        return self._binary("div", other)

    def __rtruediv__(self, other: float) -> Lanes:
        return self._like(other) / self

    def __neg__(self) -> Lanes:
        return self.emitter.emit(f"fneg {self.emitter.flags} {self.typed}")

    def __abs__(self) -> Lanes:
        return self.emitter.call("fabs", self)

    def __lt__(self, other: Lanes | float) -> Lanes:
        return self.compare("olt", other)

    def __gt__(self, other: Lanes | float) -> Lanes:
        return self.compare("ogt", other)

    def __and__(self, other: Lanes | int) -> Lanes:
        return self._binary("and", other)

    def __or__(self, other: Lanes | int) -> Lanes:
        return self._binary("or", other)

    def __xor__(self, other: Lanes | int) -> Lanes:
        return self._binary("xor", other)

    def __lshift__(self, places: int) -> Lanes:
        return self._binary("shl", places)

    def __rshift__(self, places: int) -> Lanes:
        return self._binary("lshr", places)
