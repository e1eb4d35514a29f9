"""Measure what has changed or is named, and write the manual's tables and plots."""

import argparse
import sys

import jax

from benchmarks import quick, tables
from benchmarks.device import command
from benchmarks.harness import results, runner
from benchmarks.harness.section import all_sections
from benchmarks.tables import targets


def listing(sections, machine):
    for section in sections:
        minutes = results.minutes(section.name)
        state = f"{len(runner.due(section, machine))} of {len(section.cases)} due, {minutes:.1f} min"
        print(f"{section.name} ({state}): {section.measure.__doc__.splitlines()[0]}")


def renew(chosen, machine):
    failed = runner.renew(chosen, machine)
    tables.write()
    if failed:
        print(f"These failed, and keep their earlier results: {', '.join(failed)}.")
    return not failed


def main():
    jax.config.update("jax_platforms", "cpu")  # an accelerator is for the processes that measure
    if sys.argv[1:2] == ["device"]:
        return command.main(sys.argv[2:])
    epilog = "`python -m benchmarks device` times an accelerator, and has options of its own."
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__, epilog=epilog)
    parser.add_argument("names", nargs="*", metavar="section", help="measure these again, and no others")
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--quick", action="store_true", help="compare some cases with the stored results")
    modes.add_argument("--list", action="store_true", help="show the sections, and what is due")
    modes.add_argument("--targets", action="store_true", help="show which targets the stored results meet")
    modes.add_argument("--write", action="store_true", help="measure nothing")
    options, sections = parser.parse_args(), all_sections()
    known = quick.CHECKS if options.quick else sections
    if unknown := set(options.names) - set(known):
        parser.error(f"no section {', '.join(sorted(unknown))}. Choose from {', '.join(known)}")
    if options.targets or options.write:
        return print(targets.report()) if options.targets else tables.write()

    chosen, machine = [sections[name] for name in options.names or known], runner.this_machine()
    if options.list:
        return listing(chosen, machine)
    wanted = [section for section in chosen if options.names or options.quick or runner.due(section, machine)]
    if lacking := sorted({module for section in wanted for module in section.lacks}):
        parser.error(f"this needs {', '.join(lacking)}. Use `make figures`")
    if options.quick:
        return 0 if quick.run(chosen, machine) else 1
    for name in options.names:
        runner.expire(sections[name])
    return 0 if renew(chosen, machine) else 1


if __name__ == "__main__":
    sys.exit(main())
