"""The generated folder under other compilers, options, checkers and processors.

The suite tries one small study that has most of the filter's parts. With SAFECERT_TARGETS=all it
tries each shipped study that passes, which takes about an hour.
"""

import os
import re
from pathlib import Path

import pytest

import safecert

from c_builds import STRICT, run
from examples import study
from vehicles import SHIPPED

# It has a family of backups, a ball, a table, a sine, a phase, a delay, an error and a gust.
BUSY = {
    "name": "busy",
    "parameters": {"at": [-3, 0, 3], "drag": [0.2, 0.1, 0.3]},
    "system": {
        "states": ["x"],
        "inputs": ["a", "b"],
        "dynamics": ["a + 0.5 * b + 0.05 * sin(x) * interp(x, at, drag) + gust"],
    },
    "uncertainty": {"gust": {"min": -0.05, "max": 0.05}},
    "input_bounds": {"norm": 1},
    "constraints": {"wall": "4 - x**2"},
    "backups": [
        {
            "each": {"c": [-0.8, 0.8]},
            "set": "0.25 - (x - c)**2",
            "phases": [{"duration": 0.1, "controller": [0, 0]}],
            "controller": "saturate([2 * (c - x), 0])",
            "horizon": 1.5,
            "steps": 15,
        }
    ],
    "barrier": {"alpha": "5 * h"},
    "grid": {"x": {"min": -2.5, "max": 2.5, "points": 51}},
    "flight": {"period": 0.1, "delay": 0.15, "state_error": 0.01},
}
SOURCES = ("f.c", "f_selftest.c", "-lm")
PASS = "calls agree with Python's"


@pytest.fixture(scope="module", params=SHIPPED if os.environ.get("SAFECERT_TARGETS") else ["busy"])
def generated(request, tmp_path_factory):
    source = study(BUSY) if request.param == "busy" else request.param
    return safecert.codegen(source, tmp_path_factory.mktemp("c"), prefix="f")


def replayed(generated, compiler, *options, emulator=()):
    run(compiler, *options, *SOURCES, "-o", "selftest", cwd=generated.path)
    return run(*emulator, str(generated.path / "selftest"))


def test_cmake_builds_the_selftest_and_the_example(generated):
    run(
        "cmake", "-S", ".", "-B", "build", f"-DCMAKE_C_FLAGS={' '.join(STRICT)}", cwd=generated.path
    )
    run("cmake", "--build", "build", cwd=generated.path)
    assert "100% tests passed" in run("ctest", "--test-dir", generated.path / "build")
    assert "500 of 500 steps were guaranteed" in run(str(generated.path / "build/f_example"))


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_no_option_for_fused_operations_changes_a_bit(generated, compiler):
    eager = "-O2", "-march=native", "-ffp-contract=fast"
    assert PASS in replayed(generated, compiler, *STRICT, *eager)


def test_it_is_clean_under_the_sanitisers(generated):
    checks = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    assert PASS in replayed(generated, "gcc", *STRICT, *checks)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("option", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_the_build_stops_under_fast_math(generated, compiler, option):
    assert "IEEE 754" in run(
        compiler, option, "-fsyntax-only", "f.c", cwd=generated.path, fails=True
    )


def test_the_parts_of_fast_math_that_clang_hides_change_nothing_or_end_the_claim(generated):
    hidden = "-O1", "-freciprocal-math", "-fassociative-math", "-fno-signed-zeros"
    run("clang", *hidden, "-fno-honor-infinities", "-c", "f.c", cwd=generated.path)
    run("clang", "f.o", "f_example.c", "-lm", "-o", "example", cwd=generated.path)
    if "\n0 of 500 steps" not in run(str(generated.path / "example")):
        run("clang", "f.o", *SOURCES[1:], "-o", "selftest", cwd=generated.path)
        assert PASS in run(str(generated.path / "selftest"))


def test_nothing_is_claimed_in_another_rounding_mode(generated):
    (generated.path / "upward.cpp").write_text(
        """#include <cfenv>
        #include "f_vectors.h"
        static_assert(sizeof(f_filter) == SIZE, "the header states the memory");
        static f_filter filter;
        static bool claims(int mode) {
            double u[F_INPUTS];
            std::fesetround(mode);
            return f_step(&filter, f_vectors[0].x, f_vectors[0].nominal, u) & F_GUARANTEED;
        }
        int main() {
            f_init(&filter);
            return claims(FE_UPWARD) || claims(FE_DOWNWARD) || claims(FE_TOWARDZERO)
                || !claims(FE_TONEAREST);
        }"""
    )
    size = f"-DSIZE={generated.summary['memory_bytes']}"
    run("gcc", "-c", "f.c", cwd=generated.path)
    run("g++", "-std=c++17", *STRICT[1:], size, "upward.cpp", "f.o", "-o", "up", cwd=generated.path)
    assert run(str(generated.path / "up")) == ""


def test_it_has_no_mutable_global_and_calls_only_maths(generated):
    run("gcc", *STRICT, "-Wvla", "-fno-stack-protector", "-c", "f.c", cwd=generated.path)
    symbols = [line.split()[-2:] for line in run("nm", generated.path / "f.o").splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtrU")
    assert {name for kind, name in symbols if kind == "T"} == {"f_init", "f_step"}
    maths = {"sqrt", "floor", "rint", "fabs", "copysign", "fmod", "sin", "cos"}
    assert {name for kind, name in symbols if kind == "U"} <= maths
    source = (generated.path / "f.c").read_text()
    assert not re.search(r"(?<!\? )\b(sin|cos)\(\w+\)[^,]", source)  # Only huge angles call those.
    assert not re.search(
        r"(?<!\*/)\n(static|void|unsigned) [^=\n]*\)\n", source.split("MUL(a, b) ((")[1]
    )


def test_cppcheck_finds_nothing(generated):
    options = "--enable=warning,style,performance,portability", "--error-exitcode=1", "--quiet"
    files = "f.c", "f_selftest.c", "f_example.c"
    assert run("cppcheck", "--std=c99", *options, "-D__GNUC__", *files, cwd=generated.path) == ""


def test_the_selftest_notices_one_wrong_bit(generated):
    vectors = (generated.path / "f_vectors.h").read_text()
    Path("f_vectors.h").write_text(vectors.replace("F_GUARANTEED | ", "", 1))
    Path("f_selftest.c").write_text((generated.path / "f_selftest.c").read_text())
    run("gcc", "-I", generated.path, generated.path / "f.c", *SOURCES[1:], "-o", "selftest")
    assert "FAIL: call 1 of" in run("./selftest", fails=True)


def test_on_aarch64(generated):
    options = *STRICT, "-O2", "-ffp-contract=fast", "-static"
    assert PASS in replayed(generated, "aarch64-linux-gnu-gcc", *options, emulator=["qemu-aarch64"])


def test_on_a_bare_cortex_m7(generated):
    processor = "-mcpu=cortex-m7", "-mfpu=fpv5-d16", "-mfloat-abi=hard"
    start = Path(__file__).parents[2] / "cortex_m7/start.c"
    board = "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", start
    machine = "qemu-system-arm", "-M", "mps2-an500", "-nographic", "-semihosting", "-kernel"
    options = *STRICT, "-O2", "-ffp-contract=fast", *processor, *board
    assert PASS in replayed(generated, "arm-none-eabi-gcc", *options, emulator=machine)
