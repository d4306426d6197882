"""Everything that a false "safe" could come from.

The core imports only `support` and `errors`. Whatever merely steers comes in as an argument, which
is called a hint, and the core checks each hint before it relies on it. `docs/architecture.md`
follows one state through these packages.
"""
