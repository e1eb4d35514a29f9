"""The fields of saved classes, brought from an earlier format version up to the present one."""

from typing import Any

import numpy as np

VERSION = 2


def migrated(version: int, name: str, fields: dict[str, Any]) -> dict[str, Any]:
    if version < 2 and name == "Memory":  # version 2 has a row of hints for every 50 agents; -inf is no hint
        x = fields["agents"].x
        *runs, n, d = x.shape
        fields = {**fields, "hints": np.full((*runs, -(-n // 50), d), -np.inf, x.dtype)}
    return fields
