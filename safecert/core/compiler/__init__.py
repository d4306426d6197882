"""Compile expression graphs to SIMD machine code. The compiler knows nothing of studies.

Read `scan.py` first: it is what the rest of SafeCert calls. These words are used throughout:

- A *lane* is one slot of a SIMD vector. Each lane works on one point, and lanes never mix.
- A *kernel* is the machine code of one straight-line program, for a block of 64 lanes.
- A *stage* is one loop body, given as graphs, with a count of repeats. It becomes a kernel.
- The *carry* is the values that one repeat hands to the next, such as an integrator's state.
- A *scan* runs some stages in turn on each of many points, much as `jax.lax.scan` does.
- A *tape* keeps a value for each repeat, for a later stage to read.
- A *routine* is a hand-written Python function that numba compiles. The loops that call kernels are
  routines.

A graph is lowered to a `Program`, which `schedule.py` cuts into passes and `codegen.py` writes as
LLVM. Then `native.py` assembles, caches and loads it. `bundles.py`, `shared.py` and `batches.py`
are other ways to loop over kernels. `routines.py` and `bridge.py` compile those loops. The package
`procedure` joins scans by branches, and can print them as C.

`instructions.py`, `elementary.py` and `nans.py` define each operation on the values of `lanes.py`.
`vectors.py` writes those as LLVM, and `c_expressions.py` as C.

Compiled code keeps the rule of the graphs: NaN passes through every operation until `or_else`. LLVM
is never allowed to assume that values are finite, or to reorder arithmetic. Results differ from
NumPy's only in the last digits of the elementary functions, and where a stage is `fused`.
"""
