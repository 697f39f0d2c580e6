"""Older formats as the facts of later ones. No class of the package is used or needed.

Formats 1 and 2 were graphs of tagged objects. Here each object is a dict of its fields, and
format 1 is format 2 with fewer of them.
"""

import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from . import user_values
from .columns import Unpacker
from .facts import OWN_FUNCTION, Facts, runs_of, sparse

_FALLBACKS: list[Facts] = [
    {"kind": "matched"},
    {"kind": "original", "log_weight": math.log(0.1)},
    {"kind": "widened", "log_weight": math.log(0.03), "widen": 30.0},
    {"kind": "widened", "log_weight": math.log(0.03), "widen_scales": 1000.0},
    {"kind": "widened", "log_weight": math.log(0.01), "widen": 1000.0},
    {"kind": "unchanged", "log_weight": math.log(0.1), "spread": 1.0},
]
_RESET: Facts = {
    "log_weight": 0.0,
    "spread": None,
    "widen": 1.0,
    "widen_scales": 1.0,
    "forget": None,
}
_RESET |= {"is_level": False, "beyond_prior": (), "returns_to": None, "jumps": ()}


def to_format_4(head: Facts, present: Facts, *others: Facts) -> list[Facts]:
    """From the documents of format 3. The `others` are the caches and the volumes."""
    head["options"]["segments"] = ()
    if head["options"]["drift"] == "auto":
        head["options"]["drift"] = "always"  # which is what it meant
    if "drifting" in present and head["options"]["tail"] == "both":
        head["options"]["ties"] = "random"  # which that test now needs
    first = (*others[1:], present)[0]["periods"]
    opening = {"label": first["label"][0], "time": first["time"][0]} if first["label"] else None
    present |= {"opening": opening, "reach": 1, "amendments": []}
    for change in present["changes"]:
        for explanation in change["explanations"]:
            explanation["rivals"] = _rivals_4(explanation["rivals"], explanation.pop("doubt"))
    # A PyMC model's lags used to reach across absent dates, and its saved posterior rests on that.
    has_gaps, time = head["columns"] is None and not head["options"]["carry"], -1.0
    for document in (*others[1:], present):
        periods = document["periods"]
        periods.setdefault("groups", [None] * len(periods["label"]))
        periods["clock"] = clocks = list(periods["clock"])
        for at, old in enumerate(clocks):
            if old:
                absent = round(old["time"] - time) - 1 if has_gaps and old["is_regular"] else 0
                clocks[at], time = _clock_4(old, max(absent, 0)), old["time"]
        _rename_filters(document)
        if head["fingerprint"].get("family") != "TrendAndSeason":
            for states in document.get("closed_forms", {}).values():
                for state in states:
                    if isinstance(state, dict):
                        state.pop("unit", None)
    return [head, present, *others]


def _rename_filters(document: Facts) -> None:
    if table := document.get("drifting"):
        table["state"] = table.pop("tracker")
        for state in filter(None, table["state"]):
            own = _fields(state.pop("frame"), shear="noncentring", reach="radius")
            state["parametrisation"] = own
    if "structural" in document:  # these are rebuilt from their periods
        document["old_trends"] = [
            {"last": row["span"] and row["span"][1], "count": row["count"], "jumps": row["jumps"]}
            for row in document.pop("structural")
        ]


def _rivals_4(old: Sequence[Facts], doubt: Facts | None) -> list[Facts]:
    """An alarm that was in doubt stood apart from them, with no probability."""
    rivals = [each | {"further": [], "alarm": -1, "p_value": math.nan} for each in old]
    if doubt:
        own = {"probability": 0.0, "path": doubt["latest"], "further": doubt["further"]}
        rivals.append(own | {"alarm": doubt["position"], "p_value": doubt["p_value"]})
    return rivals


def _clock_4(old: Facts, absent: int) -> Facts:
    """Its calendar is marked uneven, so that the next period learns it from the dates."""
    calendar = {"unit": old["usual_gap"], "is_regular": False, "origin": 0.0, "is_open": None}
    return {name: old[name] for name in ("time", "reading", "is_date")} | {
        "absent": absent,
        "elapsed": old["time"],
        "pace": 1.0,
        "calendar": None if math.isnan(old["usual_gap"]) else calendar,
    }


def to_format_3(arrays: Mapping[str, np.ndarray], version: int) -> tuple[Facts, Facts]:
    """The head and the present."""
    manifest = json.loads(zlib.decompress(arrays["manifest"].tobytes()))
    decode = (_Format1 if version == 1 else _Format2)(manifest.pop("objects"), arrays)
    old = {name: decode(column) for name, column in manifest.items()}
    options = {"null": "auto", "rope": None, "carry": None, "drift": None} | old["options"]
    rule = {"kind": OWN_FUNCTION} if isinstance(rule := options["transfer"], str) else dict(rule)
    rule = {"kind": rule.pop("tag", "").replace("_", " ")} | rule
    head = {
        "stream": old.get("stream", ()),
        "options": options | {"transfer": rule},
        "first": old["first"],
        "columns": old.get("columns"),
        "fingerprint": old["fingerprint"],
        "own_data": None,
    }
    return head, _Progress(rule, bool(options["rope"])).present(old["progress"])


class _Format2(Unpacker):
    def column(self, column: list) -> list[Any]:
        match column:
            case ["engine" | "none", count]:
                return [None] * count
            case ["objects", tag, count, fields]:
                own = {name: self.column(each) for name, each in fields.items()}
                return [{"tag": tag} | {n: own[n][at] for n in own} for at in range(count)]
        return super().column(column)

    def built(self, tag: str, parts: tuple) -> Any:
        return parts if tag == "prior" else super().built(tag, parts)


class _Format1:
    """Each object stands once, as [tag, content]; [its number] refers to it."""

    def __init__(self, objects: list[list], arrays: Mapping[str, np.ndarray]) -> None:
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
            return None
        if isinstance(content, dict):
            return {"tag": tag} | {name: self(item) for name, item in content.items()}
        if tag == "dict":
            return {self(key): self(item) for key, item in content}
        if tag == "array":
            dtype, shape, first = np.dtype(content[0]), content[1], content[2]
            store = self._arrays["floats" if dtype.kind == "f" else "integers"]
            return store[first : first + int(np.prod(shape))].astype(dtype).reshape(shape)
        parts = [self(item) for item in content]
        if tag in ("list", "tuple", "prior"):
            return parts if tag == "list" else tuple(parts)
        return user_values.BUILDERS[tag](*parts)


def _fields(old: Any, **renamed: str) -> Any:
    """An object's fields, some under new names. Anything else stays as it is."""
    if not isinstance(old, dict):
        return old
    return {renamed.get(name, name): value for name, value in old.items() if name != "tag"}


def _point(old: Facts | None) -> Facts | None:
    if old is None:
        return None
    return {"returns_to": None, "declared": False, "incident": old["start"]} | _fields(old)


def _runs(periods: Sequence[Facts]) -> np.ndarray:
    return runs_of([period["position"] for period in periods])


def _number(old: Any, table: dict[int, tuple[int, Any]]) -> int | None:
    return None if old is None else table.setdefault(id(old), (len(table), old))[0]


class _Progress:
    def __init__(self, rule: Facts, has_rope: bool) -> None:
        self._rule, self._has_rope, self._changes = rule, has_rope, list[Facts]()
        self._posteriors: dict[int, tuple[int, Facts]] = {}

    def _posterior(self, old: Facts | None) -> int | None:
        return _number(old, self._posteriors)

    def present(self, old: Facts) -> Facts:
        records, notes = old["records"], old.get("notes", {})
        undo = notes.get("undo")
        periods, verdicts = ([record[name] for record in records] for name in ("period", "verdict"))
        held = (old["state"] or {}).get("held")
        undecided = [period["position"] for period in held["periods"]] if held else []
        columns = {
            n: [each[n] for each in periods] for n in ("label", "data", "size", "constants", "raw")
        }
        columns["time"] = [period.get("when") for period in periods]
        columns["clock"] = [_fields(period.get("clock"), usual="usual_gap") for period in periods]
        names = "kl", "p_value", "one_period_p_value", "null_sample"
        steps = {name: [verdict[name] for verdict in verdicts] for name in names}
        steps["longest_window"] = [verdict.get("inside_window", 0) for verdict in verdicts]
        steps |= {
            n: [self._posterior(record[n]) for record in records] for n in ("before", "after")
        }
        steps["change"] = [_point(record["change_point"]) for record in records]
        steps["summary"] = [_fields(record["digest"]) for record in records]
        steps["held"] = [position in undecided for position in range(len(records))]
        present = {
            "periods": columns,
            "steps": steps,
            "state": self._state(old["state"]),
            "undo": undo and {"position": undo[0], "state": self._state(undo[1])},
            "bookmark": _fields(notes.get("bookmark")),
            "date_order": notes.get("reading"),
            "warned": old["warned"],
            "changes": self._changes,
        }
        return present | self._posterior_tables()

    def _posterior_tables(self) -> Facts:
        every = [old for _, old in self._posteriors.values()]
        if not every or every[0]["tag"] == "family_posterior":
            names = {"parameters": "state", "prior": "prior_state"}
            return {
                "closed_forms": {n: [_fields(e[old]) for e in every] for n, old in names.items()}
            }
        priors: dict[int, tuple[int, Any]] = {}
        logs: dict[int, tuple[int, Any]] = {}
        clouds = [_fields(each["cloud"], stats="sample_stats") for each in every]
        table = {
            "prior": [_number(each["prior"], priors) for each in every],
            "prior_log_mass": [each["prior_log_mass"] for each in every],
            "data": [_number(each["periods"]["shared"], logs) for each in every],
            "length": [each["periods"]["length"] for each in every],
            "draws": clouds,
        }
        names = {"kept": "normal", "kept_mean": "mean", "kept_root": "root", "kept_shear": "powers"}
        own = [{"powers": None, "jumped": ()} | _fields(old, **names) for _, old in priors.values()]
        return {"sampled": table, "priors": own, "data": [_runs(old) for _, old in logs.values()]}

    def _state(self, old: Facts | None) -> Facts | None:
        if old is None:
            return None
        first = len(self._changes)
        self._changes += map(self._change, old["changes"])
        held, baseline, declared = old["held"], old.get("baseline"), old.get("declared")
        reference = _fields(old.get("reference"), is_final="final")
        reference = reference and reference | {"posterior": self._posterior(reference["posterior"])}
        if baseline:
            baseline = {
                "length": baseline["length"],
                "posterior": self._posterior(baseline["posterior"]),
            }
            if self._has_rope and old["changes"]:
                self._changes[first]["reference"] = {"posterior": baseline["posterior"]}
                self._changes[first]["reference"] |= {"age": 0, "final": True}
        return {
            "regime": self._regime(old["regime"]),
            "changes": list(range(first, len(self._changes))),
            "held": held and {"periods": _runs(held["periods"]), "p_value": held["p_value"]},
            "outliers": old["outliers"],
            "baseline": baseline,
            "calibration": _calibration(old.get("learned")),
            "reference": reference,
            "declared": [_fields(declared, when="time") | {"position": 0}] if declared else [],
            "dismissed": [
                {"reported": _point(each["point"]), "start": each["start"]}
                | {"detected": each["detected"], "until": each["detected"]}
                | {"outliers": tuple(at for at in old["outliers"] if at >= each["start"])}
                for each in old.get("dismissed", ())
            ],
        }

    def _regime(self, old: Facts) -> Facts:
        periods = (old["periods"]["shared"] or [])[: old["periods"]["length"]]
        return {
            "prior": self._posterior(old["prior"]),
            "periods": _runs(periods),
            "filtered": list(map(self._posterior, old["anchors"])),
            "improper": self._posterior(old["improper"]),
            "age": old.get("inherited", 0) + len(periods),
            "reviewed": 0,
            "rounding": _fields(old.get("rounding"), name="variable"),
        }

    def _change(self, old: Facts) -> Facts:
        point, chances = _point(old["point"]), old["start_probabilities"]
        path = [self._reset(old) | {"positions": [old["start"]]}]
        groups = old["point"]["groups"]
        return {
            "reported": point,
            "start": old["start"],
            "detected": old["detected"],
            "starts": np.array(list(chances)),
            "start_probabilities": np.array(list(chances.values())),
            "explanations": [
                {
                    "position": old["detected"],
                    "path": path,
                    "groups": groups,
                    "rivals": [],
                    "doubt": None,
                }
            ],
            "ordinary": tuple(period["position"] for period in old.get("ordinary", ())),
            "reference": None,
        } | {name: self._posterior(old[name]) for name in ("before", "prior", "after")}

    def _reset(self, change: Facts) -> Facts:
        """A change held its cause, and the number of its prior among the transfer map's."""
        rule, cause = self._rule, change.get("cause", {})
        if rule["kind"] != "moment match":
            return _RESET | {"kind": "original" if rule["kind"] == "restart" else "custom"}
        if cause.get("returns_to") is not None:
            return _RESET | {"kind": "return", "returns_to": cause["returns_to"]}
        spread = {"prior": None, "posterior": 1.0}.get(rule["spread"], rule["spread"])
        reset = (
            _RESET | {"spread": None if change["choice"] else spread} | _FALLBACKS[change["choice"]]
        )
        forget, elements = cause.get("variables"), cause.get("elements", ())
        if forget is not None:
            forget = tuple(dict.fromkeys([*forget, *[name for name, _ in elements]]))
        # The sizes of its jumps were not kept. Its prior was, and that is what is used.
        jumps = tuple((name, index, math.nan, math.nan, math.nan, 0.0) for name, index in elements)
        return reset | {"forget": forget or rule["var_names"], "jumps": jumps}


def _calibration(old: Facts | None) -> Facts | None:
    if old is None:
        return None
    facts = {name: old["experience"][name] for name in ("ages", "span", "periods")}
    names = "position", "length", "age", "weight", "bins"
    pending = [tuple(lesson[name] for name in names) for lesson in old["pending"]]
    until = pending[0][0] - 1 if pending else -1
    return facts | {
        "counts": sparse(old["experience"]["tallies"]),
        "pending": pending,
        "until": until,
    }
