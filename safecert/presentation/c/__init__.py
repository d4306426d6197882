"""The files that `codegen` writes, around the C that the compiler printed."""
