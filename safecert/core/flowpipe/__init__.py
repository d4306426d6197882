"""Integration that checks a closed loop's conditions at every instant."""
