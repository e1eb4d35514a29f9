"""The fields of saved classes, brought from an earlier format version up to the present one."""

from typing import Any

import numpy as np

VERSION = 2


def migrated(version: int, name: str, fields: dict[str, Any]) -> dict[str, Any]:
    if version < 2 and name == "Memory":
        x = fields["agents"].x
        *runs, n, d = x.shape
        hints = np.full((*runs, -(-n // 50), d), -np.inf, x.dtype)  # none, for each group of 50 agents
        fields = {**fields, "hints": hints, "trades": np.zeros((*runs, 2, d), x.dtype)}
    return fields
