"""Time the solver on whatever device JAX finds, store each row as it ends, and write the manual's table."""

import argparse
import re
import time

from benchmarks import tables
from benchmarks.harness import results, runner
from benchmarks.tables import devices

from . import rows

_GRAPHS = "--xla_gpu_enable_command_buffer=+WHILE --xla_gpu_graph_min_graph_size=1"
VARIANTS = {  # what each adds to the environment. XLA's flags apply to plain JAX as well
    "default": {},
    "no_graphs": {"XLA_FLAGS": "--xla_gpu_enable_command_buffer="},
    "loop_graphs": {"XLA_FLAGS": _GRAPHS},
    "unrolled_graphs": {"XLA_FLAGS": f"{_GRAPHS} --xla_gpu_command_buffer_unroll_loops=true"},
    "stored_table": {"STORE_THE_TABLE": "1"},  # a matrix product in place of a GPU's single reduction
}


def variant(text):
    """Its name, and the environment for it. No program is stored, so that the first call compiles."""
    name, _, flags = text.partition("=")
    if not flags and name not in VARIANTS:
        raise argparse.ArgumentTypeError(f"choose from {', '.join(VARIANTS)}, or pass NAME=XLA_FLAGS")
    added = {"XLA_FLAGS": flags} if flags else VARIANTS[name]
    flags = f"{runner.ENVIRONMENT.get('XLA_FLAGS', '')} {added.get('XLA_FLAGS', '')}".strip()
    uncached = {"MCBO_JAX_CACHE": "", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return name, runner.ENVIRONMENT | uncached | added | {"XLA_FLAGS": flags}


def measure(section, wanted, machine, variant, deadline, folder=devices.FOLDER):
    """Store each row in the file of this machine and variant. Return the rows that failed or were not reached."""
    name, env = variant
    label = str(machine) + f", {name}" * (name != "default")
    stem, waiting, failed = re.sub(r"[^a-z0-9]+", "_", label.lower()), list(wanted), []
    folder.mkdir(exist_ok=True)

    def store(section, row, value, seconds):
        record = {"value": value, "machine": label, "seconds": seconds}
        results.save(stem, results.load(stem, folder) | {row: record}, folder)
        waiting.remove(row)

    while waiting and (left := deadline - time.monotonic()) > 0:
        if not runner.in_a_worker(section, list(waiting), "", store, env, left) and waiting:
            failed.append(waiting.pop(0))
    return failed + waiting


def main(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks device", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="row", help=f"only these, of: {', '.join(rows.ROWS)}")
    parser.add_argument(
        "--variants",
        nargs="+",
        type=variant,
        default=[variant("default")],
        help=f"compare these, of: {', '.join(VARIANTS)}. NAME=XLA_FLAGS makes one of your own",
    )
    parser.add_argument("--minutes", type=float, default=7.5, help="stop after so many (default: 7.5)")
    options = parser.parse_args(arguments)
    if unknown := [row for row in options.rows if row not in rows.ROWS]:
        parser.error(f"no row {', '.join(unknown)}. Choose from {', '.join(rows.ROWS)}")

    deadline, machine = time.monotonic() + 60 * options.minutes, runner.this_machine()
    wanted = list(dict.fromkeys(options.rows)) or [
        row for row in rows.ROWS if rows.can_run(row, machine.device == "cpu")
    ]
    missing = {each[0]: measure(rows.device, wanted, machine, each, deadline) for each in options.variants}
    tables.write_pages()
    print(f"\n{devices.timings(machine.device)}\n\nThe rows are stored in {devices.FOLDER}.")
    for name, left in missing.items():
        if left:
            print(f"Failed or out of time: python -m benchmarks device {' '.join(left)} --variants {name}")
    return int(any(missing.values()))
