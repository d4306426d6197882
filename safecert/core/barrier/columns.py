"""The columns of a row `c`: its value, `alpha(c)`, `Lf c`, and then each entry of `Lg c`."""

VALUE, ALPHA, LF, LG = range(4)
