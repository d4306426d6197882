"""The ledger's lines, and the tallies that they hold."""

from pathlib import Path

import numpy as np
import pytest

from safecert.core.model.status import Status
from safecert.storage.map.integrity import record_of
from safecert.storage.map.ledger import Entry
from safecert.storage.map.tally import Count, Peak, Score, Tally

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.mark.parametrize(("folder", "certified"), [("1", 5), ("1-0.2.0", 4)])
def test_a_released_line_is_read_and_written_back_unchanged(folder, certified):
    line = (FORMATS / folder / "chunks.jsonl").read_bytes()
    entry = Entry.from_stored(record_of(line))
    assert entry.tally.count(Status.CERTIFIED) == certified
    assert entry.line() == line


@pytest.mark.parametrize("seed", range(3))
def test_stored_tallies_merge_to_the_whole_in_any_order(seed):
    rng, whole = np.random.default_rng(seed), Tally()
    scores, backups = rng.choice([-np.inf, 0, 1, np.inf], 60), rng.integers(12, size=60)
    for nodes in np.array_split(rng.permutation(60), 7):
        part = Tally()
        part.add_scores(Score.NEGATED_MARGIN, scores=scores[nodes], nodes=nodes)
        for j in backups[nodes]:
            part.add_count(Count.INSIDE, j, nodes=1)
        whole.merge(Entry.from_stored(record_of(Entry(0, "", "", 0, part).line())).tally)
    assert whole.peak(Score.NEGATED_MARGIN) == Peak(scores.max(), scores.argmax())
    counts = [((j,), count) for j, count in enumerate(np.bincount(backups)) if count]
    assert list(whole.counts_by_index(Count.INSIDE).items()) == counts
