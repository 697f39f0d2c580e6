"""Groups that first appear after the model was built join it, with the population's prior."""

import copy
from collections.abc import Iterable, Iterator, Sequence

from ..data.labels import text_of
from ..data.period import position_after
from ..data.split import Item
from ..errors import collected_warnings, naming, warn
from .new_model import retold
from .room import with_room
from .run import Run


def admitted(run: Run, items: Iterable[Item]) -> Iterator[Item]:
    """The same new periods, each once the run has room for its groups."""
    for item in items:
        if type(item[1]) is not float:
            admit(run, [item], is_next=True)
        yield item


def admit(run: Run, items: Sequence[Item], is_next: bool = False) -> None:
    """The past is taken in again under the larger model, and all that was reported stands."""
    if not (items := [item for item in items if run.source.newcomers(item[1])]):
        return
    label = text_of(
        position_after(run.history.last_period()) if items[0][0] is None else items[0][0]
    )
    with naming(label):
        source, messages = with_room(run.source, [raw for _, raw, _ in items])
    with collected_warnings():  # those of the past were given at the time
        if is_next:  # a period that is refused must leave no group behind
            probe = copy.copy(run)
            probe.source = source.with_groups({})
            probe.read(iter(items), None, [])
        periods = [copy.copy(period) for period in run.history.periods()]
        for earlier, period in zip([None, *periods], periods, strict=False):
            period.earlier = earlier
        new = retold(run, Run(source, run.options, run.model), periods)
    new.warned, new.notes = run.warned, run.notes._replace(undo=None)
    vars(run).clear()
    vars(run).update(vars(new))
    for message in messages:
        warn(f"period {label}: {message}")
