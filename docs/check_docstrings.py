"""Every public name documents all its parameters and its result: python docs/check_docstrings.py"""

import inspect
import sys
from collections.abc import Iterator

from numpydoc.validate import validate

import pymc_klcp as klcp

# Types are in the signatures, and a summary shares the line of its opening quotes.
_WAIVED = {"ES01", "EX01", "GL01", "PR03", "PR04", "SA01", "SS05"}
_WITH_METHODS = "SequentialKLMonitor", "ConjugateFamily"


def public_names() -> Iterator[str]:
    for module in (klcp, klcp.families, klcp.datasets, klcp.transfer):
        for name in (name for name in module.__all__ if callable(getattr(module, name))):
            yield f"{module.__name__}.{name}"
            members = vars(getattr(module, name)) if name in _WITH_METHODS else {}
            for key, member in members.items():
                if key[0] != "_" and (inspect.isroutine(member) or isinstance(member, property)):
                    yield f"{module.__name__}.{name}.{key}"


if __name__ == "__main__":
    faults = [
        f"{name}: {code} {text}"
        for name in public_names()
        for code, text in validate(name)["errors"]
        if code not in _WAIVED
    ]
    sys.exit("\n".join(faults) or None)
