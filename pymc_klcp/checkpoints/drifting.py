"""The filters of a drifting posterior as facts, and the way back.

Arrays that posteriors share are stored once, so a record that is repeated costs only its numbers.
"""

from typing import Any

from ..detection.innovations import Calibration, Innovation, Windows
from ..drift.filtering import Recent, Tracker
from ..drift.frame import Frame
from ..drift.rates import Candidates, Rates
from ..gaussian.bank import Bank
from ..gaussian.normal import Normal
from ..samplers.shears import Shear
from .facts import Facts

# These are keys of the format, in the order of each record's fields.
_KEYS: dict[type, str] = {
    Frame: "shear directions variables reach information given is_learned is_named is_noisy "
    "spreads learns_level factors is_plain fit ceilings",
    Normal: "mean root",
    Shear: "mean powers",
    Bank: "weights means covariances",
    Rates: "periods information gains noise level_noise tails candidates",
    Candidates: "evidence offsets variances overlap",
    Calibration: "weights fourth_powers",
    Recent: "innovation windows weights",
    Innovation: "score information left covariance surprise variance",
    Windows: "kl weights least scores worth",
    Tracker: "frame bank rates calibration recent position time deficit",
}
_KINDS = {kind.__name__.lower(): kind for kind in _KEYS} | {"fit": Normal}


def facts_from(record: tuple) -> Facts:
    facts = dict(zip(_KEYS[type(record)].split(), record, strict=True))
    return {key: facts_from(each) if type(each) in _KEYS else each for key, each in facts.items()}


def record_from(name: str, facts: Facts) -> Any:
    keys = _KEYS[_KINDS[name]].split()
    values = [record_from(k, facts[k]) if isinstance(facts[k], dict) else facts[k] for k in keys]
    return _KINDS[name](*values)
