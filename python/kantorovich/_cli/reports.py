"""What a command prints: plain lines, or one object of JSON."""

import json
import math
from argparse import Namespace
from typing import Any

from .advice import with_flags


def fields(value: object, *names: str) -> dict[str, Any]:
    return {name: getattr(value, name) for name in names}


def show(args: Namespace, report: dict[str, Any], lines: list[str]) -> None:
    """The `report` if ``--json`` was given, and otherwise the `lines`."""
    if not args.json:
        print(with_flags("\n".join(lines), args))
        return
    if "message" in report:
        report = report | {"message": with_flags(report["message"], args)}
    print(json.dumps(_jsonable(report), allow_nan=False))


def _jsonable(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null. A complex number becomes a pair."""
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if hasattr(value, "_asdict"):
        return _jsonable(value._asdict())
    if isinstance(value, list):
        return [_jsonable(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    return None if isinstance(value, float) and not math.isfinite(value) else value
