"""Running a job to its end, in the way that its mode asks for."""

import jax
import numpy as np

from mcbo_jax.api.build import without_tangents
from mcbo_jax.host import edits
from mcbo_jax.host.loop import HostRuns
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import Snapshot
from mcbo_jax.run.budget import has_evaluations_left
from mcbo_jax.run.chunks import chunks_for, for_each_run
from mcbo_jax.run.compiled import CompiledRuns
from mcbo_jax.run.devices import check_same_progress
from mcbo_jax.run.drive import drive
from mcbo_jax.run.identity import START_AFRESH, check_same_run, identity_of, is_checked, resumed_identity
from mcbo_jax.run.job import Job, Mode
from mcbo_jax.run.limits import check_runs
from mcbo_jax.run.runner import Runner
from mcbo_jax.run.staleness import marked_if_stale
from mcbo_jax.storage.resume import start_or_resume


def solve(job: Job) -> Result:
    check_runs(job.plan, job.method, job.device, job.outputs, job.controls.n_runs or 1)
    earlier, identity = job.controls.earlier, for_each_run(identity_of(job), job.controls.n_runs)
    if earlier is not None:
        check_same_run(job, earlier, identity)
        identity = resumed_identity(job, earlier, identity)
        _check_unedited(job, earlier)
    identity = edits.with_checksum_now(job, identity)
    job = without_tangents(job)
    if not job.is_traced:
        check_same_progress(job.mesh, -1 if earlier is None else int(np.min(earlier.n_steps)))

    def run(job: Job) -> Result:
        runner = Runner(job, chunks_for(job))
        return run_to_end(runner, start_or_resume(runner, identity))

    result = run(job)
    if has_evaluations_left(job, result):  # the host can take a part of a step
        return run(job._replace(controls=job.controls._replace(earlier=result)).in_mode(Mode.HOST))
    return result if earlier is None or is_checked(identity) else marked_if_stale(job, result)


def _check_unedited(job: Job, earlier: Result) -> None:
    assert earlier.state is not None
    if job.in_numpy and edits.checksum_of(job) not in earlier.state.identity.fun.value:
        one = jax.device_get(earlier).run(*[0] * np.ndim(earlier.status))
        edits.check_unedited(job, one.state and edits.first_calls_in(one.state), one, START_AFRESH)


def run_to_end(runner: Runner, snapshot: Snapshot) -> Result:
    if runner.job.mode is Mode.HOST:
        return drive(HostRuns(runner, snapshot), runner.job)
    runs = CompiledRuns(runner, snapshot)
    if runner.job.mode is not Mode.TRACED:
        return drive(runs, runner.job)
    runs.go_to(runs.total)  # in one piece and without a clock, as a caller's transformation requires
    return runs.result()
