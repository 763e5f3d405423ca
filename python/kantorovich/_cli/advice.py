"""The library's messages, as the command line shows them."""

import re
from argparse import Namespace

from .._files.text import escaped

_KEYWORD = re.compile(
    r"\b(method|preconditioner|stop|triangle|decimal|project|risk|smallest_eigenvalue)=(True|'[^']*'|[-+.\de]*\d)"
)
_BARE = re.compile(r"(?<![-\w])(rtol|maxiter|constraints(?=\. For))\b")
_ONLY_IN_PYTHON = re.compile(r"\b(nullspace|factor_budget|ldl_factor|theory\.spectral_radius)\b")


def with_flags(message: str, args: Namespace) -> str:
    """Each keyword becomes the flag of this command. One that has no flag is said to be Python's."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], match[2].strip("'") if match.lastindex == 2 else "True"
        if name not in args:
            return f"{match[0]} (in Python)"
        shown = "" if value == "True" else f" {value!r}" if name == "decimal" else f" {value}"
        return f"--{name.replace('_', '-')}{shown}"

    message = message.replace(", or with read(path, name=NAME)", "")
    return escaped(
        _ONLY_IN_PYTHON.sub(r"\1 (in Python)", _BARE.sub(flag, _KEYWORD.sub(flag, message)))
    )
