"""A table that has grown: which of its periods are new, and whether the others still hold."""

import hashlib
import itertools
import numbers
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

import numpy as np

from ..data.labels import SKIP, is_before, key_of, text_of, time_of
from ..data.period import Period
from ..data.splitting import Item, Split, Table
from ..errors import DataError, ModelError, collected_warnings, warn
from .bins import continuing
from .run import Bookmark, Run

_MOST_NAMED = 3
_LATEST = 60  # periods, by which a report may come late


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
    yield from run.feed(periods, read_ahead=split.total is not None)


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
    digest = table.digests() if table else None
    if digest and bookmark and bookmark.periods <= (split.total or 0):
        first = bookmark.periods * (digest(bookmark.periods) == bookmark.digest)
    items = list(table.items(first) if table else split.periods)
    offset = bookmark.offset if bookmark else _offset(run, items)
    positions = _positions(run, items, first + offset, _ties_before(table, first))
    positions = _after_a_review(run, items, positions, waits)
    new = _in_time(run, items, positions, has_started=first > 0)
    waiting = set(map(id, items[max(len(items) - waits, 0) :]))
    new = [item for item in new if id(item) not in waiting]
    done = first + len(items) - len(new)
    # The last period goes alone, so that the state before it is kept.
    for part in (new[:-1], new[-1:]):
        before = run.state
        for count in run.feed(iter(part), read_ahead=True):
            yield done + count
        done += len(part)
    if new and run.history.records[-1].period.size:
        run.notes = run.notes._replace(undo=(len(run.history.records) - 1, before))
    # The last period is always looked at again, since it may have grown.
    count = max(first + len(items) - max(waits, 1), 0)
    bookmark = Bookmark(count, digest(count) if digest else None, offset)
    run.notes = run.notes._replace(bookmark=bookmark)
    yield done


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
    differs = [bool(_difference(run, item, at)) for at, item in enumerate(items[:length])]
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


def _reread(run: Run, item: Item, position: int) -> Period | None:
    previous = run.history.previous(position)
    own = run.history.records[position].period
    when = item[2] if own.date is not None else None
    try:
        with collected_warnings():
            return run.aside().period_of((own.label, item[1], when), previous)
    except (DataError, ModelError):
        return None


def _difference(run: Run, item: Item, position: int) -> tuple[str, Period | None] | None:
    """The variable that is not as it was monitored, and the period as it is now."""
    old, new = run.history.records[position].period, _reread(run, item, position)
    if new is None:
        return "it cannot be read", None
    if not old.size and not new.size:
        return None
    for name in dict.fromkeys((*run.source.layout.observed, *new.data)):
        # Rows may come in another order.
        was, now = (np.sort(np.atleast_1d(p.data.get(name, ())), axis=0) for p in (old, new))
        if was.shape != now.shape or not np.allclose(was, now, 1e-9, 0, equal_nan=True):
            return repr(name), new
    return None


def _after_a_review(
    run: Run, items: Sequence[Item], positions: list[int | None], waits: int
) -> list[int | None]:
    """Warn of revised periods. Take back a last one that has grown, and so make it new."""
    records, revised, undone = run.history.records, {}, None
    pairs = [(item, at) for item, at in zip(items, positions, strict=True) if at is not None]
    filled = next((r.period.position for r in reversed(records) if r.period.size), -1)
    for item, at in pairs:
        if difference := _difference(run, item, at):
            name, new = difference
            has_grown = new is not None and new.size > records[at].period.size
            if has_grown and at >= filled and _can_undo(run, at, filled):
                undone = at
                break
            values = b"".join(each.tobytes() for each in new.data.values()) if new else b""
            revised[f"revised:{at}:{hashlib.sha256(values).hexdigest()[:8]}"] = at, name
    if len(revised) > max(len(pairs) / 2, 2) and items[0][0] is None and items[0][2] is None:
        raise DataError(
            "These rows have no labels, and most differ from the periods in their places. Pass "
            "the whole table each time, or label the periods with by= or an index."
        )
    if notes := [each for key, each in revised.items() if key not in run.warned]:
        names = [f"{text_of(records[at].period.label)} ({name})" for at, name in notes]
        wait = waits + 1 + filled - notes[0][0]  # with those that did wait
        last = "'wait'" if wait == 1 else wait
        hint = f" If the last periods are incomplete when you run, pass last={last}."
        hint *= notes[-1][0] == filled and wait <= _LATEST
        warn(
            f"The values of {_listed(names)} were revised since they were monitored. The monitor "
            f"keeps the old ones; start a new one to use the new.{hint}"
        )
        run.warned |= set(revised)
    if undone is None:
        return positions
    if undone == filled and run.notes.undo:
        run.state = run.notes.undo[1]
        run.notes = run.notes._replace(undo=None)
    run.history.truncate(undone)
    return [None if at is None or at >= undone else at for at in positions]


def _can_undo(run: Run, position: int, filled: int) -> bool:
    """Empty periods left no trace. A change that was reported must stand."""
    if run.baseline and position < run.baseline.length:
        return False
    undo, is_quiet = run.notes.undo, run.history.records[position].change_point is None
    return position > filled or bool(undo and undo[0] == position and is_quiet)


def _in_time(
    run: Run, items: Sequence[Item], positions: Sequence[int | None], has_started: bool
) -> list[Item]:
    """The new periods, with a warning of those that come too late."""
    records, new, late = run.history.records, [], {}
    first, last = (run.history.period(at).date if records else None for at in (0, -1))
    seen = [place for place, at in enumerate(positions) if at is not None]
    for place, (item, at) in enumerate(zip(items, positions, strict=True)):
        if at is not None:
            continue
        time = time_of(item[0], item[2])
        if time is not None and last is not None:
            is_past, is_before_all = is_before(time, last), first is not None and time < first
        else:
            is_past = bool(seen) and place < seen[-1]
            is_before_all = is_past and place < seen[0] and not has_started
        if not is_past:
            new.append(item)
        elif not is_before_all:
            name = text_of(time if item[0] is None else item[0])
            late[f"late:{name}"] = name
    if names := [name for key, name in late.items() if key not in run.warned]:
        warn(
            f"The rows of {_listed(names)} came late, after {text_of(records[-1].period.label)} "
            "was monitored, and were left out. Start a new monitor to use them."
        )
        run.warned |= set(late)
    return new


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"period{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMED])}{more}"
