"""The compatibility problem: the margin that the best input in `U` leaves the active rows."""
