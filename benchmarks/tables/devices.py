"""The tables of `python -m benchmarks device`, with a column for each machine and variant."""

from benchmarks.device.rows import ROWS
from benchmarks.harness import results

from .text import bold, duration, factor, listed, number, paragraph, table

FOLDER = results.FOLDER / "devices"


def by_machine(kind=""):
    """For each machine whose name starts so, the value of each of its rows."""
    files = [results.load(path.stem, FOLDER) for path in sorted(FOLDER.glob("*.json"))]
    found = {
        next(iter(file.values()))["machine"]: {row: r["value"] for row, r in file.items()} for file in files
    }
    return {machine: rows for machine, rows in found.items() if machine.startswith(kind)}


def _table(heading, cell, kind=""):
    machines = by_machine(kind)
    lines = [
        [label, *(cell(rows[row]) if row in rows else "" for rows in machines.values())]
        for row, (label, *_) in ROWS.items()
    ]
    return table(" | ".join([heading, *machines]), [line for line in lines if any(line[1:])])


def _timing(value):
    if "bytes a second" in value:
        return f"{number(value['bytes a second'] / 1e9)} GB/s"
    if "peers" in value:
        return ", ".join(
            f"{name} {duration(t) if t else 'out of memory'}" for name, t in value["peers"].items()
        )
    gains = [
        bold(factor(value[way] / value["ours"]), value[way] < value["ours"])
        for way in ("plain", "threads")
        if way in value
    ]
    return duration(value["ours"]) + f" ({'; '.join(gains)})" * bool(gains)


def timings(kind=""):
    times = _table("time, and the factor over plain JAX", _timing, kind)
    compiling = _table(
        "seconds of compiling", lambda v: f"{v['compiling']:.1f}" if "compiling" in v else "", kind
    )
    return f"{times}\n\n{compiling}"


def where():
    """For the README."""
    machines = [machine.split(", ") for machine in by_machine()]
    versions = sorted(
        {version.removeprefix("JAX ") for device, _, version, *_ in machines if device == "cpu"}
    )
    cards = sorted({device for device, *_ in machines} - {"cpu"})
    return paragraph(
        f"[The device benchmark](docs/speed.md#on-each-device) has run on a CPU with JAX {listed(versions)}"
        + (f", and on {listed(cards)}." if cards else ". **Nothing has been run or timed on a GPU or TPU.**")
    )


def paper_runs():
    gains = [
        rows[row]["plain"] / rows[row]["ours"]
        for rows in by_machine("cpu").values()
        for row in rows.keys() & {"p1_runs", "uf7_runs"}
    ]
    return f"`MCBO` runs the paper's experiments {min(gains):.1f} to {max(gains):.1f} times as fast as plain JAX."
