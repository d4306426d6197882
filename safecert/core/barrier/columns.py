"""The columns of one row `c`: its value, `alpha(c)`, `Lf c`, and from `LG` on, `Lg c`."""

VALUE, ALPHA, LF, LG = range(4)
