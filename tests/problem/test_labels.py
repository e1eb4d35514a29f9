"""Tables whose labels clash, options whose texts are alike, and bounds that are Series."""

import io
import itertools
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import b_host

from mcbo_jax import MCBO, Choice, Integer, Problem, Real, Solver, minimize
from mcbo_jax.problem.starts import started
from mcbo_jax.problem.tables import cells

QUICK = {"method": MCBO(), "n_agents": 10, "n_steps": 0}


def through_csv(table, **options):
    return pd.read_csv(io.StringIO(pd.DataFrame(table).to_csv()), **options)


def read(space, x0, f0=None, **options):
    found, values = started(Problem(None, space, **options), x0, f0)
    return found.layout.decode(found.x0), None if values is None else values.objectives.tolist()


@pytest.mark.parametrize(
    ("variables", "names", "aux", "clashes"),
    [
        ("f1 y z", None, "note", True),
        ("f2 f1 f_f1", None, "note", True),
        ("F1 y z", None, "note", True),
        ("a A z", None, "note", True),
        ("f3 y z", None, "note", False),
        ("mass y z", ["mass", "sag"], "mass", True),
        ("f_mass y z", ["mass", "sag"], "Sag", False),
        ("x y z", ["cost", "cost"], "cost", True),
        ("x y z", ["cost", "f_cost"], "note", False),
    ],
)
def test_each_column_serves_one_purpose(variables, names, aux, clashes):
    def fun(x):
        return b_host(np.array(list(x.values()))), {aux: 7.0}

    space = dict.fromkeys(variables.split(), Real(-2, 2))
    first = minimize(fun, space, host=True, names=names, has_aux=True, **QUICK)
    with pytest.warns(UserWarning, match="clash") if clashes else warnings.catch_warnings(action="error"):
        table = first.table()
    assert len(table) == 6
    for given in (table, through_csv(table), through_csv(table).iloc[:, ::-1]):
        with warnings.catch_warnings(action="ignore"):
            x, f = read(space, given, given, names=names)
        np.testing.assert_array_equal(list(x.values()), list(first.pareto()[0].values()))
        assert f == first.pareto()[1].tolist()


@pytest.mark.parametrize("label", ["f1", "F1"])
def test_a_variables_column_is_never_read_as_an_objective(label):
    space, table = (
        {label: Real(0, 1), "y": Real(0, 1)},
        pd.DataFrame({label: [0.1, 0.2], "y": [0.5, 1], "f2": [3, 4]}),
    )
    for x0 in (table, {label: np.array([0.1, 0.2]), "y": np.array([0.5, 1])}):
        with pytest.raises(ValueError, match="holds a variable.*'f_[fF]1'.*leave f0 out"):
            read(space, x0, table)
    with pytest.raises(ValueError, match="holds a variable"):  # no column is named as an objective
        read({"a": Real(0, 1), "y": Real(0, 1)}, *[pd.DataFrame({"a": [0.1], "y": [1]})] * 2)
    assert read(space, table, pd.DataFrame({"f1": [7, 8], "f2": [3, 4]}))[1] == [[7, 3], [8, 4]]
    solver = Solver(Problem(None, space), n_agents=10)
    with pytest.raises(ValueError, match="holds a variable"):
        solver.tell(solver.init(), table, x=table)


@pytest.mark.parametrize(
    ("space", "columns", "words"),
    [
        ({"ab": Real(0, 1), "aB": Real(0, 1)}, ["AB", "z"], "could be 'aB' or 'ab'"),
        ({"ab": Real(0, 1), "aB": Real(0, 1)}, ["ab", "z"], "no column 'aB'"),
        (
            {"a": Real(0, 1, shape=1), "a_0": Real(0, 1)},
            ["a_0", "x_a_0"],
            "Two variables have the label 'a_0'",
        ),
    ],
)
def test_two_variables_never_share_a_column(space, columns, words):
    with pytest.raises(ValueError, match=words):
        read(space, pd.DataFrame([[0.25, 0.5]], columns=columns))


def test_an_aux_that_looks_like_one_more_objective_gets_a_warning():
    result = minimize(lambda x: (b_host(x), {"f3": 1.0}), [-2] * 3, 2, host=True, has_aux=True, **QUICK)
    with pytest.warns(UserWarning, match=r"\['f3'\] clash"):
        result.table()


ALIKE = [["3.1", "3.10", "3.11"], ["1", "01"], ["1e3", "1000"], [1, 1.0], ["true", "True"], [None, "NA", "x"]]


@pytest.mark.parametrize(("options", "nested"), list(itertools.product(ALIKE, [False, True])), ids=str)
def test_options_that_a_csv_reader_merges(options, nested):
    space = {"v": Choice([{"is": o, "w": Real(0, 1)} for o in options] if nested else options)}
    column, rest = ("v.is", {"v.w": [0.5] * len(options)}) if nested else ("v", {"y": [0] * len(options)})
    table = {column: np.array(options, object), **rest}
    with pytest.raises(ValueError, match=r"'v'.*more than one option.*dtype=str"):
        read(space, through_csv(table))
    for given in (table, through_csv(table, dtype=str, keep_default_na=False)):
        found = [option["is"] if nested else option for option in read(space, given)[0]["v"]]
        assert list(map(repr, found)) == list(map(repr, options))


@pytest.mark.parametrize(
    "options",
    [[10**6, 10**6 + 1, 0.5], [2**60, 2**60 + 1], [1e-7, 1.0000001e-7], [True, False], ["1", "2.5", "x"]],
    ids=str,
)
def test_options_that_stay_apart_in_a_csv_file(options):
    found = read(
        {"v": Choice(options)}, through_csv({"v": np.array(options, object), "y": range(len(options))})
    )[0]
    assert found["v"].tolist() == options


def test_the_missing_words_are_those_of_pandas():
    text = "\n".join(["v", *cells._MISSING_WORDS])
    assert pd.read_csv(io.StringIO(text))["v"].isna().all()


@pytest.mark.parametrize("nested", [False, True])
def test_a_thousand_options_are_read_in_linear_time(nested):
    class Counted(str):
        def __str__(self):
            looks.append(0)
            return self[:]

    looks, texts = [], [f"alloy {i}" for i in range(1000)]
    options = [{"is": Counted(text), "w": Real(0, 1)} if nested else Counted(text) for text in texts]
    table = pd.DataFrame({"v.is" if nested else "v": texts[::-1], "v.w": 0.5})
    found = read({"v": Choice(options)}, table)[0]["v"]
    assert [option["is"] if nested else option for option in found] == texts[::-1]
    assert 1000 <= len(looks) < 20 * 1000


LOW, HIGH = (
    pd.Series({"span": 0.0, "depth": 10.0, "width": 1.0}),
    pd.Series({"width": 50.0, "span": 30.0, "depth": 40.0}),
)
POINTS = pd.DataFrame({"width": [12.0, 13], "span": [14.0, 15], "depth": [16.0, 17]})


@pytest.mark.parametrize("bounds", [(LOW, HIGH), (LOW, 60), (Real(LOW, HIGH),)], ids=["both", "one", "Real"])
@pytest.mark.parametrize(
    "x0",
    [
        POINTS,
        POINTS.assign(note="a"),
        POINTS.rename(columns=str.upper),
        POINTS.to_dict("list"),
        [POINTS.iloc[0], POINTS.iloc[1]],
    ],
    ids=["frame", "more columns", "case", "dict", "Series"],
)
def test_bounds_as_series_match_by_label(bounds, x0):
    space = started(Problem(None, *bounds), x0, None)[0]
    assert space.x0.tolist() == [[14, 16, 12], [15, 17, 13]]
    assert space.upper.tolist() in ([30, 40, 50], [60] * 3)


def test_series_inside_a_pytree_in_tell_and_with_other_labels():
    nested = Problem(None, {"beam": LOW}, {"beam": HIGH})
    assert started(nested, {"beam": POINTS.iloc[0]}, None)[0].x0.tolist() == [[14, 16, 12]]
    solver = Solver(Problem(None, LOW, HIGH), n_agents=10)
    result = solver.result(solver.tell(solver.init(), [[0, 1], [1, 0]], x=POINTS))
    assert result.pareto()[0].tolist() == [[14, 16, 12], [15, 17, 13]]
    table = result.table()
    assert started(Problem(None, LOW, HIGH), table, table)[0].x0.tolist() == [[14, 16, 12], [15, 17, 13]]
    with pytest.raises(ValueError, match="length.*span.*to_numpy"):
        started(Problem(None, LOW, HIGH), POINTS.rename(columns={"span": "length"}), None)


def test_weights_in_a_data_frame_match_the_names():
    weights = pd.DataFrame({"sag": np.linspace(0, 1, 10), "mass": 2.0})
    result = minimize(b_host, [-2] * 3, 2, host=True, names=["mass", "sag"], weights=weights, **QUICK)
    np.testing.assert_array_equal(result.weights, weights[["mass", "sag"]])


def test_told_values_without_names_go_by_their_numbers():
    solver = Solver(Problem(None, [0, 0], 1), n_agents=10)
    state = solver.tell(solver.init(), pd.DataFrame({"f2": [5.0], "f1": [7.0]}), x=[[0.5, 0.5]])
    assert solver.result(state).pareto()[1].tolist() == [[7, 5]]


def test_a_shared_column_is_noticed_although_a_row_lies_between_two_steps():
    table = pd.DataFrame({"f1": [1, 2.5, 3], "f2": [3, 4, 5]})
    with pytest.raises(ValueError, match="holds a variable"):
        read({"f1": Integer(0, 9)}, table, table)


def test_labels_that_could_mean_two_things_are_refused():
    space, x0, names = {"a": Real(0, 1)}, {"a": np.array([0.5])}, ["mass", "sag"]
    for columns, words in [
        (["cost", "time"], "but names is"),
        (["mass", "f_mass", "sag"], "either could be"),
    ]:
        with pytest.raises(ValueError, match=words):
            read(space, x0, pd.DataFrame([range(len(columns))], columns=columns), names=names)
    for index in (["sag", "time"], ["cost", "time"], ["f2", "f1"]):
        with pytest.raises(TypeError, match="objectives named"):
            minimize(
                lambda x, index=index: pd.Series([1.0, 2], index), space, host=True, names=names, **QUICK
            )
    with pytest.raises(ValueError, match="Sort the bounds"):
        started(Problem(None, pd.Series(0, ["x_1", "x_0"]), 1), pd.DataFrame({"x_0": [0], "x_1": [1]}), None)


def test_a_pyarrow_table_is_read_as_a_data_frame_is():
    space = {"a": Real(0, 1), "metal": Choice(["oak", "steel"])}
    table = pa.table({"f2": [3, 4], "metal": ["steel", "oak"], "a": [0.25, 0.5], "f1": [7.0, 5.0]})
    x, f = read(space, table, table)
    assert (list(x["a"]), list(x["metal"]), f) == ([0.25, 0.5], ["steel", "oak"], [[7, 3], [5, 4]])
    bare = pa.table({"x_1": [0.5], "x_0": [0.25]})
    assert started(Problem(None, [0, 0], 1), bare, None)[0].x0.tolist() == [[0.25, 0.5]]


@pytest.mark.parametrize("separator", [";", "\t"])
@pytest.mark.parametrize("bounds", [([0], 1), ([0, 0], 1), ({"a": Real(0, 1)},)])
def test_a_file_that_was_not_split_names_its_separator(separator, bounds):
    table = pd.DataFrame({f"x_0{separator}f1": [f"0.5{separator}2"]})
    with pytest.raises(ValueError, match="single column") as caught:
        started(Problem(None, *bounds), table, None)
    assert f"sep={separator!r}" in str(caught.value)
