"""A run as pickles, for another process. Unlike a checkpoint, they hold code."""

import io
import pickle
from typing import Any, NamedTuple

import cloudpickle

from ..models.bambi_model import reduce_environment
from ..running.run import Run
from .sameness import check_structure
from .snapshot import first_raw, progress_of, reopen, resume


class Pickled(NamedTuple):
    """All but the model, which is compiled again on the other side."""

    setting: bytes
    progress: bytes

    @classmethod
    def of(cls, run: Run) -> "Pickled":
        engine, buffer = run.source.engine, io.BytesIO()

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                return 0 if value is engine and engine is not None else None

        Pickler(buffer).dump(progress_of(run))
        setting = run.options, first_raw(run), run.source.columns, dict(run.source.joined)
        return cls(cloudpickle.dumps(setting), buffer.getvalue())

    def opened(self, model: Any) -> Run:
        def read_progress(engine: Any) -> dict[str, Any]:
            class Unpickler(pickle.Unpickler):
                def persistent_load(self, _: Any) -> Any:
                    return engine

            return Unpickler(io.BytesIO(self.progress)).load()

        return resume(reopen(model, *pickle.loads(self.setting)), read_progress)


def pickled_with(model: Any, *others: Any) -> bytes:
    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            reduced = reduce_environment(value, model)
            return super().reducer_override(value) if reduced is NotImplemented else reduced

    buffer = io.BytesIO()
    Pickler(buffer).dump((model, *others))
    return buffer.getvalue()


def state_of(run: Run) -> tuple[bytes, Pickled]:
    fingerprint = run.source.fingerprint(None) if run.state else {}
    return pickled_with(run.model, fingerprint), Pickled.of(run)


def run_from(model: bytes, pickled: Pickled) -> Run:
    given, fingerprint = pickle.loads(model)
    run = pickled.opened(given)
    check_structure(run, fingerprint)  # the user may have changed it since
    return run
