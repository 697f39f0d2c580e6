"""The periods that a `pd.Grouper` cuts from one table must go on from those of the last."""

import pandas as pd

from ..data.labels import text_of
from ..data.split import Split
from ..errors import DataError
from .run import Run


def continuing(run: Run, split: Split, skips: bool) -> Split:
    table, records = split.table, run.history.records
    if table is None or not (bins := table.arrangement.bins) or not records or not split.total:
        return split
    labels, last = table.arrangement.labels, records[-1].period.label
    if not isinstance(labels, pd.DatetimeIndex) or not isinstance(last, pd.Timestamp):
        return split
    walls = labels.tz_localize(None)
    if bins.zones:
        # A table that spans a change of the clocks has no one offset, so the run's own labels rule.
        dates = [r.period.label for r in records if isinstance(r.period.label, pd.Timestamp)]
        known = {date.tz_localize(None): date for date in dates}
        pairs = zip(walls, bins.zones, strict=True)
        own = [known.get(wall) or wall.tz_localize(last.tzinfo and zone) for wall, zone in pairs]
        table = table._replace(arrangement=table.arrangement._replace(labels=own))
        split = Split(table.items(), split.total, table)
    wall = _wall(last, labels, bins.zones)
    if skips and len(later := walls[walls > wall]):
        _check_edges(run, later[0], wall, bins.width)
    return split


def _wall(time: pd.Timestamp, labels: pd.DatetimeIndex, is_local: object) -> pd.Timestamp:
    is_converted = time.tzinfo and labels.tz and not is_local
    return (time.tz_convert(labels.tz) if is_converted else time).tz_localize(None)


def _check_edges(run: Run, first: pd.Timestamp, last: pd.Timestamp, width: pd.DateOffset) -> None:
    """Bins of several days start at the table's first row, which moves in a rolling one."""
    dates = [record.period.date for record in run.history.records[-2:]]
    is_alike = len(dates) < 2 or (dates[0] is not None and dates[0] + width == dates[1])
    is_long = last + width - last > pd.Timedelta(hours=1)  # an hour may come twice
    if is_alike and is_long and first < last + width:
        raise DataError(
            f"period {text_of(first)} overlaps {text_of(last)}, which was already monitored, so "
            "their rows would count twice. The pd.Grouper's bins move with the table's first row. "
            "Fix them, as with freq='W', or with origin= and a freq in hours."
        )
