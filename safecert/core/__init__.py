"""Everything that a false "safe" could come from.

The core imports only `support` and `errors`. Whatever merely steers comes in as an argument, which
is called a hint, and the core checks each hint's answer before it relies on it. That guards against
wrong answers; a hint must still not write to the arrays that it is shown. `docs/architecture.md`
follows one state through these packages.
"""
