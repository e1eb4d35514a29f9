"""The manual's figures are those of the stored results, and the harness measures what is due."""

import importlib
import inspect
import re
import shutil
import sys
import time

import numpy as np
import pytest
from helpers import plain_consensus, python
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import quick, tables
from benchmarks.device import command, rows
from benchmarks.harness import results, runner
from benchmarks.harness.fingerprint import fingerprint
from benchmarks.harness.measure import ROOT
from benchmarks.harness.section import all_sections, sections_of
from benchmarks.peers import plain, store
from benchmarks.tables import devices, pictures, scores, targets, text

SECTIONS = all_sections()
MACHINE = runner.Machine("cpu", 1, "0")


@pytest.mark.parametrize(
    "page", [page for page in tables.PAGES if "<!--" in page.read_text()], ids=lambda p: p.name
)
def test_a_page_has_the_figures_of_the_data(page):
    written = page.read_text()
    assert (
        len(tables.BLOCK.findall(written)) == written.count("<!-- figures") == written.count("<!-- end") > 0
    )
    assert tables.filled(written) == written, "Run `python -m benchmarks --write`."
    assert not re.search(r"\bnan\b", "".join(found[0] for found in tables.BLOCK.finditer(written)))


def test_a_figure_that_is_typed_over_is_put_back():
    right = tables.filled("before\n\n<!-- figures: quality.cec -->\n<!-- end -->\n\nafter")
    mean = text.number(np.mean(results.values("cec")["uf1"]))
    assert mean in right and right.startswith("before") and right.endswith("after")
    assert tables.filled(right.replace(mean, "0.001")) == right


def test_results_are_whole_and_every_section_has_its_place_in_the_manual():
    stored = {path.stem: list(results.load(path.stem)) for path in results.FOLDER.glob("*.json")}
    assert stored == {name: list(section.cases) for name, section in SECTIONS.items()}
    manual = "".join(page.read_text() for page in tables.PAGES)
    assert {name for name in SECTIONS if f"`{name}`" not in manual} == {"readme_picture", "gallery"}
    assert all(set(check.cases) <= set(SECTIONS[name].cases) for name, check in quick.CHECKS.items())


def test_every_section_takes_its_cases():
    for name, section in SECTIONS.items():
        for case in section.cases.values():
            assert type(case) is tuple, name
            inspect.signature(section.measure).bind(*case)


def test_the_targets_and_the_plots_can_be_had_from_the_data(tmp_path):
    said = targets.report()
    assert "| met | maf, ours, mean ratio |" in said or "| MISSED | maf, ours, mean ratio |" in said
    assert all("H100" in line for line in said.splitlines() if "| none |" in line or "unmeasured" in line)
    assert [targets.Target("", value, most=2).is_met for value in (2, 2.1, np.nan)] == [True, False, False]
    pictures.draw(folder=tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"summary", "coco", "budgets", "widths"}


def test_a_ratio_is_against_the_best_peer_at_each_budget(monkeypatch):
    peers = {"early": [[2, 9], [4, 9], [90, 9]], "late": [[8, 1], [8, 2], [8, 3]]}
    found = {"a": {"ours": [[1, 4]] * 3, "peers": peers}, "b": {"ours": [[1, 0.002]] * 3, "peers": peers}}
    monkeypatch.setattr(scores, "values", lambda name: found)
    assert scores.ratios("", budget=0) == {"a": 0.25, "b": 0.25}
    assert scores.ratios("") == {"a": 2, "b": 0.001}
    assert scores.mean_ratio("") == pytest.approx(0.2**0.5)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.floats(-12, 12), st.sampled_from([-1, 1]), st.integers(2, 4))
def test_a_number_is_written_to_its_digits(exponent, sign, digits):
    value = sign * 10**exponent
    assert float(text.number(value, digits).replace(",", "")) == float(f"{value:.{digits}g}")


TOY = '''
import os, pathlib, numpy as np
from benchmarks.harness.section import section
HERE = pathlib.Path(__file__).parent

@section({"a": (1,), "b": (2,), "c": (3,)})
def squares(n):
    """Squares."""
    print("chatter")
    with (HERE / "calls").open("a") as file:
        file.write(str(n))
    if n == 2 and (HERE / "fatal").exists():
        os._exit(9)
    return {"square": np.float32(n * n)}

@section(timed=True)
def last():
    return (HERE / "calls").read_text()
'''


@pytest.fixture
def toy(tmp_path, monkeypatch):
    (tmp_path / "toy_sections.py").write_text(TOY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(runner.ENVIRONMENT, "PYTHONPATH", str(tmp_path))
    importlib.invalidate_caches()
    yield sections_of("toy_sections")
    del sys.modules["toy_sections"]


def test_a_run_goes_on_after_a_crash_and_measures_only_what_is_due(toy, tmp_path):
    squares, last = toy.values()
    (tmp_path / "fatal").touch()
    assert runner.renew([last, squares], MACHINE, tmp_path) == ["squares"]
    assert runner.due(squares, MACHINE, tmp_path) == ["b", "c"]
    assert results.values("last", tmp_path) == {"all": "12"}  # a timed section waits for the others

    (tmp_path / "fatal").unlink()
    assert runner.renew([last, squares], MACHINE, tmp_path) == []
    assert (tmp_path / "calls").read_text() == "1223"
    assert runner.due(squares, MACHINE, tmp_path) == []
    assert runner.due(squares, MACHINE._replace(device="TPU v5"), tmp_path) == ["a", "b", "c"]

    runner.expire(squares, tmp_path)
    assert runner.due(squares, MACHINE, tmp_path) == ["a", "b", "c"]
    assert results.values("squares", tmp_path) == {"a": {"square": 1}, "b": {"square": 4}, "c": {"square": 9}}


def test_the_device_benchmark_keeps_each_row_and_goes_on_after_a_crash(toy, tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "FOLDER", folder := tmp_path / "devices")
    (tmp_path / "fatal").touch()

    def missing(rows, machine, name, seconds=600):
        return command.measure(
            toy["squares"], rows, machine, command.variant(name), time.monotonic() + seconds, folder
        )

    card = MACHINE._replace(device="NVIDIA H100")
    assert missing("abc", card, "default") == ["b"]
    assert missing("a", card, "loop_graphs") == missing("c", MACHINE, "default") == []
    assert missing("ac", MACHINE, "default", seconds=0.01) == ["a", "c"]
    one, nine = {"a": {"square": 1}}, {"c": {"square": 9}}
    assert devices.by_machine() == {str(MACHINE): nine, str(card): one | nine, f"{card}, loop_graphs": one}
    assert "and on NVIDIA H100." in " ".join(devices.where().split())


@pytest.mark.versioned
def test_xla_knows_the_flags_of_every_variant():
    """A flag that it does not know is fatal."""
    flags = " ".join(added.get("XLA_FLAGS", "") for added in command.VARIANTS.values())
    python("import jax; jax.numpy.ones(2) + 1", command.variant(f"all={flags}")[1])


@pytest.mark.long
@pytest.mark.parametrize("is_cpu", [True, False])
def test_the_rows_of_the_device_benchmark_run_at_a_small_size(is_cpu, monkeypatch):
    monkeypatch.setattr(rows, "is_cpu", lambda: is_cpu)
    monkeypatch.setattr(rows, "_MOST_FOR_A_WHOLE_STEP", 128)
    found = [rows.published_step(rows.P1, rows.GREEDY, n, 200) for n in (128, 256)]
    found.append(rows.many_runs(rows.P1, rows.GREEDY, 10, 2, (1,)))
    assert all(row["plain"] > 0 and {"ours", "compiling"} < set(row) for row in found)


def test_plain_jax_computes_the_same_consensus():
    rng = np.random.default_rng(0)
    x, f, weights = rng.random((32, 3)), rng.random((32, 2)), plain.line_weights(32)
    for form in ({}, {"block": 8, "transposed": True}):
        found = plain.consensus(x, f, weights, alpha=30.0, **form)
        np.testing.assert_allclose(found, plain_consensus(x, f, weights, 30.0), atol=1e-5)


def test_a_section_is_due_for_its_own_code_alone(toy, tmp_path):
    before = [fingerprint(section) for section in toy.values()]

    def changed(old, new):
        (tmp_path / "toy_sections.py").write_text(TOY.replace(old, new))
        return [fingerprint(section) != code for section, code in zip(toy.values(), before)]

    assert changed('"""Squares."""', '"""Other words."""  # and a comment') == [False, False]
    assert changed("n * n", "n**2") == [True, False]
    assert changed("__file__).parent", "__file__).parents[0]") == [True, True]


def test_a_section_is_due_for_the_parts_and_the_problems_that_it_uses(tmp_path):
    for folder in ("mcbo_jax", "benchmarks/problems", "benchmarks/peers"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))

    def changed_by(path):
        names = ("classics", "amcbo", "gradients")
        before = {name: fingerprint(SECTIONS[name], tmp_path) for name in names}
        (tmp_path / path).write_text((tmp_path / path).read_text() + "\nnew = 1\n")
        return {name for name in names if fingerprint(SECTIONS[name], tmp_path) != before[name]}

    assert changed_by("mcbo_jax/kernel/step.py") == {"classics", "amcbo", "gradients"}
    assert changed_by("mcbo_jax/methods/auto/method.py") == {"classics", "gradients"}
    assert changed_by("mcbo_jax/gradients/kkt.py") == {"gradients"}
    assert changed_by("benchmarks/problems/landscapes.py") == {"classics"}  # by way of another module
    assert changed_by("mcbo_jax/plot.py") == set()


def test_a_peer_runs_only_for_the_seeds_that_are_not_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "PATH", tmp_path / "scores.jsonl")
    store.PATH.touch()
    seen = []
    for seeds in (2, 3, 1):
        assert store.by_seed("key", seeds, lambda seed: seen.append(seed) or seed / 2) == [0, 0.5, 1][:seeds]
    assert seen == [0, 1, 2]


def test_the_quick_form_tells_a_loss_from_other_keys():
    stored, other = np.random.default_rng(0).lognormal(0, 0.3, (2, 200, 11))
    assert np.mean([quick.verdict(a, b, 1.05) != "" for a, b in zip(stored, other)]) < 0.03
    assert np.mean([quick.verdict(a, 2 * b, 1.05) == "WORSE" for a, b in zip(stored, other)]) > 0.9
    assert quick.verdict(stored[0], stored[0] / 9, 1.05) == "better"
    assert quick.verdict(stored[0], [*stored[0][1:], 100], 1.05).startswith("1 of 11 keys far off")
    assert quick.verdict(stored[0], [*stored[0][3:], 100, 100, 100], 1.05) == "WORSE in 3 keys"
    assert [quick.verdict([1], [time], 1.3) for time in (1.2, 1.4)] == ["", "WORSE"]


def test_the_quick_form_seldom_takes_a_long_tail_for_a_loss():
    stored, other = np.random.default_rng(0).pareto(0.7, (2, 300, 11))
    assert np.mean(other.max(axis=1) > quick.OUTLIER * stored.max(axis=1)) > 0.15
    assert np.mean(["WORSE" in quick.verdict(a, b, 1.05) for a, b in zip(stored, other)]) < 0.02


def test_the_quick_form_names_what_got_worse():
    same = [
        (name, case, results.values(name)[case])
        for name, check in quick.CHECKS.items()
        for case in check.cases
    ]
    said, is_worse = quick.report(same)
    assert not is_worse and "1.00 times" in said
    slow = results.values("warm")["all"]
    slow["jit"] *= 2
    said, is_worse = quick.report([("warm", "all", slow)])
    assert is_worse and said.endswith("Worse: warm, all, jit over pygmo's time.")
