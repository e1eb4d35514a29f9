"""CUDA-MOEA, which needs a GPU and is built from source. This follows its documented interface of version 0.2."""

import time

import cuda_moea

_STEPS, _REPEATS = 100, 3


def dtlz1_step_time(peer, n, d):
    """The least over a few runs of its own loop, on its own DTLZ1, with the first sample made beforehand."""

    def seconds():
        problem = cuda_moea.DTLZ1(dimension=d, objectives=3)
        sizes = {"population_size": n, "max_generations": _STEPS}
        algorithm = getattr(cuda_moea, peer)(problem=problem, print_progress=False, **sizes)
        algorithm.initialize()
        algorithm.synchronize()
        start = time.perf_counter()
        algorithm.run(copy=False)
        algorithm.synchronize()
        return time.perf_counter() - start

    return min(seconds() for _ in range(_REPEATS)) / _STEPS
