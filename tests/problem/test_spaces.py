"""Steps, options that hold variables, rules, and earlier data in tables."""

import io
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import LOWER, UPPER, b, b_host
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Choice, Integer, Permutation, Problem, Real, Solver, Status, minimize
from mcbo_jax.host.domain import Domain
from mcbo_jax.problem.space import make_box
from mcbo_jax.problem.starts import started

TUBE = {"kind": "tube", "wall": Real(0.1, 0.5), "coat": Choice([None, {"layers": Integer(1, 3)}])}
SPACE = {
    "part": Choice([{"kind": "rod"}, TUBE]),
    "size": Real(1, 3, step=0.25),
    "metal": Choice(["Steel", "oak", None]),
}
QUICK = {"host": True, "n_agents": 10, "n_steps": 8}
NAMES = ["mass", "sag"]


def beam(x):
    part = x["part"]
    area = part.get("wall", 0.7) + 0.01 * (part.get("coat") or {"layers": 0})["layers"]
    return [
        area * x["size"] * (1 + (x["metal"] == "Steel")),
        1 / (area * x["size"] ** 2 * (1 + 2 * (x["metal"] == "Steel"))),
    ]


def points_of(x):
    return [dict(zip(x, row)) for row in zip(*x.values())]


def grid_of(space):
    found = started(Problem(None, space), None, None)[0]
    return Domain(found.layout, make_box(found, np.dtype(float)))


@pytest.mark.parametrize("host", [True, False])
def test_steps(host):
    space = {"a": Real(0, 0.7, step=0.1), "b": Integer(80, 200, step=10)}
    fun = lambda x: [x["a"] + x["b"], -x["a"] - x["b"]]  # noqa: E731
    kept = minimize(
        fun, space, method=MCBO(), keep=True, **QUICK | {"host": host, "n_agents": 100}
    ).evaluated.x
    assert set(kept["b"].tolist()) == set(range(80, 201, 10))
    np.testing.assert_allclose(np.unique(kept["a"]), np.arange(8) / 10, rtol=0 if host else 1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Real(0, 1, step=0.3), "0.9"),
        (lambda: Real(0, 1, step=0), "step"),
        (lambda: Real(1, 9, step=1, log=True), "log scale"),
        (lambda: Integer(0, 3, step=1.5), "whole step"),
        (lambda: Choice([Real(0, 1), None], shape=2), "no shape"),
    ],
)
def test_variables_that_make_no_sense(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_options_that_hold_variables(tmp_path):
    calls = []
    result = minimize(lambda x: calls.append(x) or beam(x), SPACE, names=NAMES, keep=True, **QUICK)
    assert len(set(map(str, calls))) == 90
    assert {tuple(x["part"]) for x in calls} == {("kind",), ("kind", "wall", "coat")}
    mcbo.save(tmp_path / "run.npz", result)
    for found in (result, mcbo.load(tmp_path / "run.npz")):
        np.testing.assert_array_equal(found.fun, list(map(beam, points_of(found.x))))
        table = pd.DataFrame(found.table())
        assert list(table) == [
            "part.kind",
            "part.coat",
            "part.coat.layers",
            "part.wall",
            "size",
            "metal",
            *NAMES,
        ]
        assert (table["part.wall"].isna() == (table["part.kind"] == "rod")).all()
    assert mcbo.plot.pareto_set(result).figure.canvas.draw() is None
    again = minimize(beam, SPACE, x0=result.x, f0=result.fun, method=MCBO(), **QUICK | {"n_steps": 0})
    assert again.n_evals == 0
    assert list(map(str, again.x["part"])) == list(map(str, result.x["part"]))


def test_variables_of_other_options_make_no_point_new():
    space = {
        "a": Choice(["none", {"n": Integer(1, 3), "c": Choice([0, Permutation(3)])}]),
        "b": Integer(1, 4, log=True),
    }
    grid = grid_of(space)
    assert grid.size == len(set(grid.hashes(grid.everything()).tolist())) == (1 + 3 * 7) * 4
    assert set(grid.hashes(grid.sample(5000, np.random.default_rng(0)))) == set(
        grid.hashes(grid.everything())
    )


def inside(x):
    return x[0] + x[1] < 1


@pytest.mark.parametrize("way", ["host", "mcbo", "jax", "jit", "ask"])
def test_a_point_that_is_not_allowed_is_never_evaluated_and_costs_nothing(way):
    options = {"allowed": inside, "n_agents": 10, "n_steps": 8, "keep": True}
    if way == "ask":
        solver = Solver(Problem(None, LOWER, UPPER, allowed=inside), n_agents=10)
        x = solver.ask(solver.init(), n=90)[0]
    else:
        on_host = {"host": True, "method": MCBO() if way == "mcbo" else None}
        solve = lambda: minimize(b, LOWER, UPPER, **options).evaluated  # noqa: E731
        kept = {"jax": solve, "jit": jax.jit(solve)}.get(
            way, lambda: minimize(b_host, LOWER, UPPER, **on_host, **options).evaluated
        )()
        x = kept.x
        assert np.isfinite(kept.fun).all()
    assert len(x) == 90 and inside(x.T).all()


def test_a_space_with_little_or_nothing_allowed():
    space = Integer(0, 9, shape=3)
    result = minimize(b_host, space, allowed=lambda x: x.sum() == 2, **QUICK)
    assert (result.n_evals, result.status) == (6, Status.EXHAUSTED)
    with pytest.raises(ValueError, match="No point was found"):
        minimize(b_host, space, allowed=lambda x: False, **QUICK)
    with pytest.raises(TypeError, match="True or False"):
        minimize(b_host, space, allowed=lambda x: x > 0, **QUICK)


def test_an_option_is_itself_everywhere():
    options, seen = [1, 4, 0.5, 1.0, True], []
    result = minimize(lambda c: seen.append(c) or [options.index(c), -c], Choice(options), keep=True, **QUICK)
    assert list(map(repr, result.evaluated.x)) == list(map(repr, seen))
    layout = started(Problem(None, Choice(options)), None, None)[0].layout
    assert layout.encode("x", layout.decode(np.arange(5.0)[:, None])).ravel().tolist() == [0, 1, 2, 3, 4]
    x0 = started(Problem(None, Choice([0.0, 1.0, np.nan])), np.array([np.nan, 1.0]), None)[0].x0
    assert x0.ravel().tolist() == [2, 1]


def test_a_warm_start_of_integers_alone_and_one_between_two_values():
    space, fun = Integer(0, 9, shape=3), lambda x: b_host(x / 9)
    first = minimize(fun, space, **QUICK)
    assert minimize(fun, space, x0=first.x, f0=first.fun, **QUICK).n_evals == 80
    with pytest.warns(UserWarning, match=r"rows \[1\] of x0 lie between"):
        result = minimize(fun, space, x0=[[1, 1, 1], [2.5, 0, 0]], f0=[fun(np.ones(3)), [-1, -1]], **QUICK)
    np.testing.assert_array_equal(result.fun, list(map(fun, result.x)))


CSV = """metal,part.kind,part.coat,part.coat.layers,part.wall,size,mass,sag
Steel,rod,,,,1.25,1.75,0.3
oak,tube,,2,0.25,3,0.8,0.4
,tube,,,0.5,1,0.5,2
"""
ROWS = CSV.splitlines()


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def started_from(x0, f0):
    space, values = started(Problem(None, SPACE, names=NAMES), x0, f0)
    return points_of(space.layout.decode(space.x0)), values.objectives.tolist()


@pytest.mark.parametrize(
    "table",
    [
        read(CSV).iloc[:, ::-1],
        read(CSV.upper()),
        read(CSV.replace(",", " , ")),
        read("\n".join([*ROWS[:2], ",,,,,,,", "", *ROWS[2:]]), skip_blank_lines=False),
        read("\n".join([*ROWS, ROWS[1]])),
        read(read(CSV).to_csv()),
        read(CSV, dtype=str, keep_default_na=False),
        read(CSV).convert_dtypes(),
        read(CSV).to_dict("list"),
    ],
    ids=["order", "case", "spaces", "blank rows", "duplicates", "index", "text", "nullable", "dict"],
)
def test_a_table_as_people_keep_it(table):
    parts = [
        {"kind": "rod"},
        {"kind": "tube", "wall": 0.25, "coat": {"layers": 2}},
        {"kind": "tube", "wall": 0.5, "coat": None},
    ]
    points = points_of({"metal": ["Steel", "oak", None], "part": parts, "size": [1.25, 3, 1]})
    assert started_from(table, table) == (points, [[1.75, 0.3], [0.8, 0.4], [0.5, 2]])


def test_columns_go_by_name_and_rows_by_index():
    table = read(CSV)
    values = table[["sag", "mass"]].rename(columns=str.title).sort_values("Mass")
    assert started_from(table, values) == started_from(table, table)
    matrix = pd.DataFrame({"f2": [1.0], "x_1": [0.5], "f1": [2.0], "x_0": [0.25]})
    space, values = started(Problem(None, [0, 0], 1), matrix, matrix)
    assert (space.x0.tolist(), values.objectives.tolist()) == ([[0.25, 0.5]], [[2, 1]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CSV.replace("size", "length"), "no column 'size'"),
        (CSV.replace("sag", "drop"), "no column 'sag'"),
        (CSV.replace("oak", "pine"), "'pine' in the column 'metal'"),
        (CSV.replace("1.25", "big"), "'big' in the column 'size'"),
        (CSV.replace("part.coat,", "size,"), "several columns named 'size'"),
        (CSV.replace("rod", "bar"), "fit no option"),
    ],
)
def test_a_table_that_does_not_fit(text, words):
    with pytest.raises(ValueError, match=words):
        started_from(read(text), read(text))


# Each group has one flat form, so that the draws share their programs.
GROUPS = {
    "real": [Real(-1, 2), Real(1e-3, 10, log=True), Real(1e6, 1e6 + 1)],
    "whole": [Integer(-3, 9), Integer(80, 200, step=10), Real(0, 0.7, step=0.1)],
    "option": [
        Choice([1, 4, 0.5, 1.0]),
        Choice(["a", "A", "b"]),
        Choice([0.0, np.nan]),
        Choice([(1, 2), "x"]),
        Choice(["3.1", "3.10", "3.11"]),
        Choice([None, "NA", "none"]),
        Choice(["true", "True", "1"]),
        Choice([" a", "a,b", 'a"', "a"]),
    ],
}
LABELS = ["x", "X", " x", "x.1", "f1", "F1", "f2", "f3", "f_f1", "p", "f_p", "a,b", "\u00b5 (m)"]


def lies_in(variable, value):
    if isinstance(variable, Choice):
        return any(
            repr(option) == repr(np.asarray(value).item() if np.isscalar(value) else value)
            for option in variable.options
        )
    count = (value - variable.lower) / (variable.step or 1)
    is_whole = abs(count - round(count)) < 1e-9
    return variable.lower <= value <= variable.upper and (is_whole or not variable.is_whole)


@settings(max_examples=80)
@given(
    st.fixed_dictionaries({name: st.sampled_from(group) for name, group in GROUPS.items()}),
    st.lists(st.sampled_from(LABELS), min_size=3, max_size=3, unique=True),
    st.sampled_from([None, ["p", "q"], ["p", "P"], ["x", "f1"], ["f2", "f1"]]),
    st.sampled_from([None, MCBO()]),
    st.sampled_from([0, 0.3, 0.8]),
    st.sampled_from(["result", "file", "solver", "x0", "error", "table", "csv", "csv", "csv as text"]),
    st.booleans(),
    st.integers(0, 99),
)
def test_every_row_lies_in_the_space_and_holds_what_the_function_gives(
    tmp_path_factory, kinds, labels, names, method, failing, way, has_rule, key
):
    path, calls = tmp_path_factory.mktemp("run") / "run.npz", []
    label = dict(zip(sorted(kinds), sorted(labels)))  # in one order, so that the flat form stays the same
    space = {label[kind]: variable for kind, variable in kinds.items()}

    def plain(x):
        text, real, whole = str(x[label["option"]]), x[label["real"]], x[label["whole"]]
        option = sum(map(ord, text)) % 17 / 5
        f = [np.sin(3 * real) + option + whole / 7, np.cos(real + 2 * whole) - option]
        return None if (f[0] * 1e3) % 1 < failing else f

    def fun(x):
        calls.append(x)
        if way == "error" and len(calls) == 1 + key % 30:
            raise ZeroDivisionError
        return plain(x)

    allowed = (lambda x: np.sin(50 * x[label["real"]]) < 0.5) if has_rule else None
    problem = Problem(fun, space, host=True, names=names, allowed=allowed)
    options = {"method": method, "n_agents": 10, "key": key}
    try:
        first = minimize(problem, n_steps=3, checkpoint=path, **options)
    except ZeroDivisionError as error:
        first = error.result
    if way == "solver":
        solver = Solver(problem, method, 10)
        result = solver.result(solver.step(mcbo.load(path).state))
    elif way == "x0" and first.success:
        result = minimize(problem, x0=first.x, f0=first.fun, n_steps=2, **options)
    elif way.startswith(("table", "csv")) and first.success:
        with warnings.catch_warnings(action="ignore"):
            table, before = first.table(), len(calls)
        if way != "table":
            as_text = {"dtype": str, "keep_default_na": False} if way == "csv as text" else {}
            table = read(pd.DataFrame(table).to_csv(), **as_text)
        try:
            result = minimize(problem, x0=table, f0=table, n_steps=0, **options)
        except ValueError as error:
            assert way == "csv" and f"{label['option']!r}" in str(error) and "dtype=str" in str(error)
            return
        assert len(calls) - before == max(10 - len(first.pareto()[1]), 0)  # every row of the table was used
    else:
        result = minimize(
            problem, n_steps=5, **({"resume": first} if way == "result" else {"checkpoint": path}), **options
        )
    for x, f in zip(points_of(result.x), result.fun):
        assert all(lies_in(space[name], value) for name, value in x.items())
        np.testing.assert_allclose(f, plain(x) or np.inf, rtol=1e-9, atol=1e-9)
    assert allowed is None or all(map(allowed, calls))
