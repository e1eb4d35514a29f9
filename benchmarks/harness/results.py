"""The data files: one for each section, with a line for each case."""

import json
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parents[1] / "results"


def plain(value):
    """As JSON can hold it, with five digits."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "shape"):
        return plain(np.asarray(value).tolist())
    return float(f"{value:.5g}") if isinstance(value, float) else value


def load(name, folder=FOLDER):
    """By case: its `value`, the `code` and the `machine` that gave it, and the `seconds` that it took."""
    path = folder / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def save(name, records, folder=FOLDER):
    lines = [f"{json.dumps(case)}: {json.dumps(record)}" for case, record in records.items()]
    draft = folder / f"{name}.tmp"
    draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    draft.replace(folder / f"{name}.json")


def minutes(name):
    """What the section's cases took together."""
    return sum(record["seconds"] for record in load(name).values()) / 60


def values(name, folder=FOLDER):
    if not (records := load(name, folder)):
        raise LookupError(f"The section {name} has no results. Run `make figures ONLY={name}`.")
    return {case: record["value"] for case, record in records.items()}
