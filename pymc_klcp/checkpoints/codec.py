"""The classes that a checkpoint holds, and the reader of format 1.

The tags below, and the names of their classes' fields, are the file format. Changing one needs a
new format version and a migration. A field that an older format lacks takes its default.
"""

import dataclasses
from typing import Any

import numpy as np

from ..data.clock import Clock
from ..data.period import Period, PeriodLog
from ..detection.assessment import Verdict
from ..detection.learned import Experience, LearnedNull, Lesson
from ..detection.screen import Sketch
from ..families.gaussian import Gaussian
from ..families.posterior import FamilyPosterior
from ..method.changes import Change
from ..method.regime import Regime
from ..method.rope import Reference
from ..method.rounding import Rounding
from ..method.state import Baseline, Declared, Dismissed, Held, State
from ..records import ChangePoint
from ..results.history import Digest, Record
from ..running.run import Bookmark, Notes
from ..samplers.cloud import Cloud
from ..samplers.coresets import Coreset, Rows
from ..samplers.draws import DrawsPosterior
from ..samplers.shears import Shear
from ..transfer.maps import Cause, MomentMatch, Restart
from ..transfer.prior import Prior, RegimePrior
from . import user_values

CLASSES: dict[str, Any] = {
    "baseline": Baseline,
    "bookmark": Bookmark,
    "cause": Cause,
    "change": Change,
    "change_point": ChangePoint,
    "clock": Clock,
    "cloud": Cloud,
    "coreset": Coreset,
    "declared": Declared,
    "digest": Digest,
    "dismissed": Dismissed,
    "draws_posterior": DrawsPosterior,
    "experience": Experience,
    "family_posterior": FamilyPosterior,
    "gaussian": Gaussian,
    "held": Held,
    "learned_null": LearnedNull,
    "lesson": Lesson,
    "moment_match": MomentMatch,
    "notes": Notes,
    "period": Period,
    "period_log": PeriodLog,
    "record": Record,
    "reference": Reference,
    "regime": Regime,
    "regime_prior": RegimePrior,
    "restart": Restart,
    "rounding": Rounding,
    "rows": Rows,
    "shear": Shear,
    "sketch": Sketch,
    "state": State,
    "verdict": Verdict,
}
TAGS = {kind: tag for tag, kind in CLASSES.items()}
FIELDS = {
    kind: getattr(kind, "_fields", None)
    or [field.name for field in dataclasses.fields(kind) if field.metadata.get("saved", True)]
    for kind in CLASSES.values()
}


class Decoder:
    """In format 1 each object stands once, as [tag, content]; [its number] refers to it."""

    def __init__(self, objects: list[list], arrays: dict[str, np.ndarray]) -> None:
        self.engine: Any = None
        self._objects, self._arrays = objects, arrays
        self._built: dict[int, Any] = {}

    def __call__(self, value: Any) -> Any:
        if not isinstance(value, list):
            return value
        if value[0] not in self._built:
            self._built[value[0]] = self._build(*self._objects[value[0]])
        return self._built[value[0]]

    def _build(self, tag: str, content: Any) -> Any:
        if tag == "engine":
            return self.engine
        if tag in CLASSES:
            return CLASSES[tag](**{name: self(item) for name, item in content.items()})
        if tag == "dict":
            return {self(key): self(item) for key, item in content}
        if tag == "array":
            dtype, shape, first = np.dtype(content[0]), content[1], content[2]
            store = self._arrays["floats" if dtype.kind == "f" else "integers"]
            return store[first : first + int(np.prod(shape))].astype(dtype).reshape(shape)
        parts = [self(item) for item in content]
        if tag in ("list", "tuple"):
            return parts if tag == "list" else tuple(parts)
        if tag == "prior":
            return Prior(parts[0], **parts[1])
        return user_values.BUILDERS[tag](*parts)
