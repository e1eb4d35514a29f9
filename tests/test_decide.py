import numpy as np
import pytest

from mcbo_jax import Result, decide


def result_of(f, feasible=True, **options):
    n, status = len(f), np.int32(0 if feasible else 2)
    return Result(
        {"row": np.arange(n)},
        np.array(f, float),
        None,
        np.full(n, feasible),
        None,
        0,
        n,
        0,
        status,
        **options,
    )


BENT = np.array([[0, 10], [1, 8], [2, 2], [6, 1], [10, 0], [9, 9]])


def test_the_knee_ignores_units_and_senses():
    for result in (result_of(BENT), result_of(BENT * [1e6, -1e-6] + 5, maximize=(1,))):
        x, f = decide.knee(result)
        assert x == {"row": 2}
        np.testing.assert_array_equal(f, result.fun[2])


def test_a_concave_front_gives_its_middle():
    angle = np.linspace(0, np.pi / 2, 9)
    assert decide.knee(result_of(np.stack([np.sin(angle), np.cos(angle)], axis=1)))[0] == {"row": 4}
    assert decide.knee(result_of([[1, 2]]))[0] == {"row": 0}


def test_closest():
    result = result_of(BENT * [1000, 1], names=("cost", "mass"))
    assert decide.closest(result, [2100, 8.5])[0] == {"row": 1}
    assert decide.closest(result, {"mass": 1.2})[0] == {"row": 3}
    for preference, words in [([1], "2 objectives"), ({"mas": 1}, "Did you mean 'mass'")]:
        with pytest.raises(ValueError, match=words):
            decide.closest(result, preference)


def test_nothing_to_pick():
    with pytest.raises(ValueError, match="no feasible point"):
        decide.knee(result_of(BENT, feasible=False))
