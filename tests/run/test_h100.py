"""What XLA makes of the solver for an H100, with none present. `make test-h100` installs the compiler."""

import os

import pytest

from benchmarks.sections import launches

needs_the_compiler = pytest.mark.skipif(not os.path.isdir(launches.TOOLS), reason="Run `make test-h100`.")
pytestmark = pytest.mark.versioned

MODULE = """
%idle (p: f32[8]) -> f32[8] {
  ROOT %p = f32[8]{0} parameter(0)
}
%busy (p: f32[8]) -> f32[8] {
  %a = (f32[4,8]{1,0}, pred[8]{0}) fusion(%p), kind=kLoop, calls=%idle
  ROOT %b = f32[8]{0} LAST(%a)
}
%step (p: f32[8]) -> f32[8] {
  ROOT %c = f32[8]{0} conditional(%k, %p, %p), branch_computations={%idle, %busy}
}
ENTRY %main (p: f32[8]) -> f32[8] {
  ROOT %w = f32[8]{0} while(%p), condition=%idle, body=%step, backend_config={"known_trip_count":{"n":"7"}}
}
"""


@pytest.mark.parametrize(("last", "waits"), [("copy", 0), ("custom-call", 7)])
def test_a_library_call_in_a_branch_counts_as_a_wait(last, waits):
    assert launches.count(MODULE.replace("LAST", last))[:4] == (14, waits, 7 * (128 + 8 + 32), 128)


@needs_the_compiler
def test_the_published_method_writes_no_table_and_fits_its_estimate():
    *tableless, wide = launches.with_an_absent_h100("""
from mcbo_jax.run import limits
def found(solve):
    job, card = job_of(solve), h100()
    estimate = sum(limits.run_bytes(job.plan, job.method, card)) * (solve.n_runs or 1)
    return figures(plain(solve)) | {"estimate": estimate, "points": 4 * solve.n * (solve.d + 1) * (solve.n_runs or 1)}
solves = Solve(PAPER, 4096), Solve(mcbo.MCBO(p=2.0), 4096, 3, 30), Solve(PAPER, 100, d=2, n_runs=1000), Solve(PAPER, 65_536)
print(json.dumps([*map(found, solves), found(Solve(PAPER, 4096, d=40))]))
""")
    assert all(each["largest"] <= each["points"] for each in tableless)
    assert wide["largest"] == 4 * 4096**2
    assert all(each["GiB"] * 2**30 <= each["estimate"] for each in [*tableless, wide])
    assert [round(each["waits"], 1) for each in tableless] == [0.1, 0.1, 0.1, 1.1]


@needs_the_compiler
def test_a_gradient_compiles():
    assert launches.with_an_absent_h100("""
solve = Solve(PAPER, 20, d=3)
slope = jax.grad(lambda centres: mcbo.minimize(solve.problem, method=PAPER, n_agents=20, args=(centres,)).x.mean())
print(json.dumps(bool(count(compiled_for_h100(slope, solve.centres).as_text()).launches > STEPS)))
""")
