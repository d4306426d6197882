"""Decide whether the safe set is connected, so that the filter can reach all of it."""

from dataclasses import dataclass

from safecert.jobs.measure.connectivity import overlap_groups, pieces_of
from safecert.storage.checks import Check
from safecert.storage.map.store import MapStore
from safecert.storage.map.tally import Count, Tally

# The largest piece need not hold every node, since the grid breaks specks off a thin set.
_MAIN_PIECE = 0.99


@dataclass(frozen=True)
class Connectivity:
    """How the safe set hangs together.

    Attributes:
        connected: whether overlaps join all backups, and one piece holds nearly all inside nodes.
        groups: the names of the backups, in the groups that chains of overlaps join.
        pieces: the number of connected components of the inside nodes.
        largest_share: the share of the inside nodes that lie in the largest piece.
    """

    connected: bool
    groups: list[list[str]]
    pieces: int
    largest_share: float


def connectivity_of(store: MapStore, tally: Tally, jobs: int) -> tuple[Connectivity, list[Check]]:
    """Return the connectivity of a map, and a warning if its safe set falls apart."""
    names = store.problem.backup_names
    backups = (j for (j,) in tally.counts_by_index(Count.INSIDE))
    indices = overlap_groups(backups, tally.counts_by_index(Count.OVERLAP))
    groups = [[names[j] for j in group] for group in indices]
    # With a larger `choose`, a backup that overlaps no other holds no inside node.
    apart = len(groups) > 1 and store.problem.barrier.choose == 1
    pieces = pieces_of(store, jobs)
    share = pieces.largest / max(pieces.nodes, 1)
    found = Connectivity(share >= _MAIN_PIECE and not apart, groups, pieces.count, share)
    if found.connected or not pieces.count:
        return found, []
    if apart:
        message = "these groups of backups share no node: " + "; ".join(map(", ".join, groups))
    else:
        message = f"the inside nodes form {pieces.count:,} pieces; the largest holds {share:.1%}"
    advice = "The filter cannot pass between pieces. Add a backup between them, or refine the grid."
    return found, [Check("connected", None, "warn", message, advice)]
