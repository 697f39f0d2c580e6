"""A table that has grown: which of its periods are new, and whether the others still hold."""

import bisect
import itertools
import numbers
from collections import defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..data.labels import SKIP, is_before, key_of, text_of, time_of
from ..data.split import Item, Split, Table
from ..errors import DataError, ModelError, warn
from .arrivals import admit, admitted
from .bins import continuing
from .corrections import as_reported, note_amendments, replay
from .revisions import is_as_it_was, is_part, is_same, read_again
from .run import Bookmark, Run

_MOST_NAMED = 3
_FURTHEST = 64  # periods, over which a correction starts from a state that was kept


def feeding_choices(seen: str, last: str | int) -> tuple[bool, int]:
    """Whether to skip, and how many of the last periods must wait."""
    if seen not in ("error", "skip"):
        raise ValueError(f"seen must be 'error' or 'skip', not {seen!r}.")
    if isinstance(last, numbers.Integral) and not isinstance(last, bool) and int(last) >= 0:
        return seen == "skip", int(last)
    if last not in ("take", "wait"):
        raise ValueError(f"last must be 'take', 'wait' or a number of periods, not {last!r}.")
    return seen == "skip", int(last == "wait")


def feed(run: Run, split: Split, skips: bool, waits: int) -> Iterator[int]:
    """Monitor the periods, and yield how many are done. `waits` leaves so many for next time."""
    split = continuing(run, split, skips)
    if split.table and split.table.arrangement.reading is not None:
        run.notes = run.notes._replace(reading=split.table.arrangement.reading)
    if skips:
        yield from _feed_unseen(run, split, waits)
        return
    _refuse_a_repeated_day(run, split.table)
    periods = _all_but_the_last(split.periods, waits) if waits else split.periods
    yield from run.feed(admitted(run, periods), read_ahead=split.total is not None)


def _all_but_the_last(items: Iterator[Item], count: int) -> Iterator[Item]:
    held = deque(itertools.islice(items, count))
    for item in items:
        held.append(item)
        yield held.popleft()


def _refuse_a_repeated_day(run: Run, table: Table | None) -> None:
    """Rows may share a date. Where they never did, a shared one is an overlap."""
    if table is None or table.arrangement.date_column is None or table.arrangement.stamps is None:
        return
    stamps, dates = table.arrangement.stamps, [r.period.date for r in run.history.records[-2:]]
    if len(set(dates)) == 2 and len(stamps) and stamps[0] == dates[-1] not in list(stamps[1:2]):
        raise DataError(
            f"The column {table.arrangement.date_column!r} starts with {text_of(stamps[0])}, which "
            f"was already monitored. {SKIP}"
        )


def _feed_unseen(run: Run, split: Split, waits: int) -> Iterator[int]:
    table, bookmark, first = split.table, run.notes.bookmark, 0
    names = (*run.source.names, *run.options.segments)
    digest = table.digests(names) if table else None
    if digest and bookmark and bookmark.periods <= (split.total or 0):
        first = bookmark.periods * (digest(bookmark.periods) == bookmark.digest)
    items = list(table.items(first) if table else split.periods)
    offset = bookmark.offset if bookmark else _offset(run, items)
    positions = _positions(run, items, first + offset, _ties_before(table, first))
    length = run.baseline.length if run.baseline else 0
    admit(
        run, [e for e, at in zip(items, positions, strict=True) if at is not None and at >= length]
    )
    seen, revised = _compared(run, items, positions, starts_table=not first)
    late, new = _late_and_new(run, items, positions, waits)
    admit(run, list(itertools.chain(*late.values())))
    count, corrected = len(run.history.records), [*revised, *late]
    # Where reports come in over some days, the state from before those is the one to keep.
    reach = max([run.notes.reach, *[count - at for at in corrected if count - at <= _FURTHEST]])
    places = [at for at in sorted(late) for _ in late[at]]
    kept, before = count + len(places) + len(new) - reach, as_reported(run) if corrected else {}
    if corrected:
        replay(run, min(corrected), partial(_in_place, run, seen, late), places, kept)
        run.notes = run.notes._replace(reach=reach, bookmark=Bookmark(0, None, offset))
    if new and (not run.notes.undo or run.notes.undo[0] < kept - _FURTHEST):
        kept = max(kept, len(run.history.records))
    try:
        for done in run.feed(admitted(run, new), True, kept):
            yield first + len(items) - len(new) + done
    finally:
        note_amendments(run, before)
    if table and names != (now := (*run.source.names, *run.options.segments)):
        digest = table.digests(now)  # a function has shown which columns it needs
    # The last periods are always looked at again.
    count = max(first + len(items) - waits - reach, 0)
    bookmark = Bookmark(count, digest(count) if digest else None, offset)
    run.notes = run.notes._replace(bookmark=bookmark)
    yield first + len(items)


def _ties_before(table: Table | None, first: int) -> int:
    """How many of the periods before this one share its time."""
    stamps, count = table.arrangement.stamps if table else None, 0
    while stamps is not None and count < first < len(stamps):
        if stamps[first - count - 1] != stamps[first]:
            break
        count += 1
    return count


def _offset(run: Run, items: Sequence[Item]) -> int:
    """Rows with no labels count from the run's first period, or from the end of its baseline."""
    length = run.baseline.length if run.baseline else 0
    if not length or not items or items[0][0] is not None:
        return 0
    if len(items) < length:
        return length
    differs = [not is_as_it_was(run, item[1], at) for at, item in enumerate(items[:length])]
    name, records = run.source.layout.observed[0], run.history.records[:length]
    values = [record.period.data.get(name, np.zeros(0)).tobytes() for record in records]
    if any(differs):  # it may have been revised, but rare events agree by chance
        return 0 if not any(differs[:8]) and len(set(values[:8])) > 3 else length
    if len(set(values)) == 1:
        warn(
            f"These rows have no labels, and the first {length} equal the baseline, which is "
            "constant. They were taken to be the baseline. If they are new, label the periods."
        )
    return 0


def _positions(run: Run, items: Sequence[Item], first: int, ties: int) -> list[int | None]:
    """Where each period stands in the run, if it does: by its time, label or place."""
    records, times = run.history.records, [time_of(label, when) for label, _, when in items]
    earliest = next((time for time in times if time is not None), None)
    by_time: dict[object, list[int]] = defaultdict(list)
    for record in reversed(records) if earliest is not None else ():
        if (date := record.period.date) is not None:
            if is_before(date, earliest):
                break
            by_time[key_of(date)].append(record.period.position)
    if ties:
        del by_time[key_of(earliest)][-ties:]
    positions: list[int | None] = []
    for place, (label, _, when), time in zip(
        range(first, first + len(items)), items, times, strict=True
    ):
        if time is not None and by_time[key_of(time)]:
            positions.append(by_time[key_of(time)].pop())
            continue
        at = place if label is None else run.history.position_of(label)
        if at is None or at >= len(records):
            positions.append(None)
        else:
            is_other = when is not None and run.history.period(at).date is not None
            positions.append(None if is_other else at)
    return positions


def _compared(
    run: Run, items: Sequence[Item], positions: Sequence[int | None], starts_table: bool
) -> tuple[dict[int, Item], list[int]]:
    """By position, the periods that the table holds whole; and those of them that were revised."""
    seen, revised, unread = {}, [], {}
    for item, at in zip(items, positions, strict=True):
        if at is None:
            continue
        try:
            old, new = run.history.period(at), read_again(run, item[1], at)
        except (DataError, ModelError) as error:
            unread[at] = error
            continue
        if starts_table and item is items[0] and len(items) > 1 and is_part(run, new, old):
            continue  # a table of the last so many rows starts within a period
        seen[at] = item
        if not is_same(run, old, new):
            revised.append(at)
    if items and time_of(items[0][0], items[0][2]) is None:
        _check_matched(run, items, positions, [*revised, *unread])
    if unread:
        errors = {run.history.period(at).label: error for at, error in unread.items()}
        cause = f"cannot be read any more, so the old values stand: {next(iter(errors.values()))}"
        _warn_once(run, "unread", list(errors), cause)
    length = run.baseline.length if run.baseline else 0
    labels = [run.history.period(at).label for at in revised if at < length]
    _warn_once(run, "revised", labels, f"were revised, but the old values stand. {_limit(run)}")
    return seen, [at for at in revised if at >= length]


def _check_matched(
    run: Run, items: Sequence[Item], positions: Sequence[int | None], differing: list[int]
) -> None:
    """With no dates to go by, new periods must not be taken for corrections of old ones."""
    known = [at for at in positions if at is not None]
    if items[0][0] is None and len(differing) > 2:
        cure = "Pass the whole table each time, or label the periods with by= or an index."
        if len(differing) > len(known) / 2:
            raise DataError(
                "These rows have no labels, and most differ from the periods in their places. "
                + cure
            )
        if len(known) == len(items):
            warn(
                f"These rows have no labels, and none is new. The {len(differing)} that differ "
                f"from the periods in their places were taken as corrections. {cure}"
            )
    for earlier, later in itertools.pairwise(known):
        if later < earlier and later in differing:
            label = run.history.period(later).label
            if isinstance(label, numbers.Real):
                raise DataError(
                    f"period {label}: this label was already monitored, and has come round again. "
                    "Add the year or the date to by=."
                )


def _late_and_new(
    run: Run, items: Sequence[Item], positions: Sequence[int | None], waits: int
) -> tuple[dict[int, list[Item]], list[Item]]:
    """The periods that go before one that was monitored, by its position; and those that follow."""
    history, late, new, left_out = run.history, defaultdict[int, list](list), [], []
    count, length = len(history.records), run.baseline.length if run.baseline else 0
    last, following = history.period(-1).date if count else None, count
    for place in reversed(range(len(items))):
        if (at := positions[place]) is not None:
            following = at
            continue
        at, time = following, time_of(items[place][0], items[place][2])
        if time is not None and last is not None:
            at = _first_after(run, time) if is_before(time, last) else count
        if at == count:
            new += [items[place]] * (place < len(items) - waits)
        elif at >= length:
            late[at].insert(0, items[place])
        elif at:  # what comes before the baseline is no part of the run
            left_out.append(time if items[place][0] is None else items[place][0])
    _warn_once(run, "late", left_out[::-1], f"came late, and were left out. {_limit(run)}")
    return late, new[::-1]


def _first_after(run: Run, time: Any) -> int:
    def is_after(position: int) -> bool:
        date = run.history.period(position).date
        return date is not None and is_before(time, date)

    return bisect.bisect_left(range(len(run.history.records)), True, key=is_after)


def _in_place(
    run: Run, seen: dict[int, Item], late: dict[int, list[Item]], start: int
) -> list[Item]:
    """The run's periods from this position on, as the table has them now if it does."""
    items: list[Item] = []
    for at in range(start, len(run.history.records)):
        old = run.history.period(at)
        label, raw, _ = seen.get(at, (None if old.label == at else old.label, old, None))
        # Row numbers move with a late row. Any other label stays as it was first written.
        is_row = label is None or (old.when is not None and isinstance(label, numbers.Integral))
        items += [*late.get(at, ()), (label if is_row else old.label, raw, old.when)]
    return items


def _limit(run: Run) -> str:
    end = text_of(run.history.period(run.baseline.length - 1).label) if run.baseline else ""
    return f"Corrections reach back to the end of the baseline, {end}. To mend that, fit a new one."


def _warn_once(run: Run, kind: str, labels: Sequence[Hashable], what: str) -> None:
    if names := [name for name in map(text_of, labels) if f"{kind}:{name}" not in run.warned]:
        warn(f"The rows of {_listed(names)} {what}")
        run.warned |= {f"{kind}:{name}" for name in names}


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"period{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMED])}{more}"
