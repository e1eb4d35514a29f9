"""Pictures of results. Each function takes `ax=`, and returns the axes that it drew on."""

import collections
import contextlib
import itertools
import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from mcbo_jax.problem import checks
from mcbo_jax.problem.problem import objective_labels
from mcbo_jax.problem.tables.columns import columns_of
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import inner_columns
from mcbo_jax.results.sweep import OF_THE_REQUEST, Sweep, finished_runs, named_figures
from mcbo_jax.xla.tracing import PyTree

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

    from mcbo_jax.meanfield import Solution

_AnyAxes: TypeAlias = Any  # flat or three-dimensional
Style: TypeAlias = Any  # a keyword of matplotlib's

__all__ = ["animate", "convergence", "density", "front", "heatmap", "parallel", "pareto_set"]

# Okabe and Ito's colours, which colour-blind readers can tell apart. Maps are viridis and cividis.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_GREY, _MOST_LINES, _MOST_TICKS, _MOST_CURVES = "#999999", 1000, 32, 50


def front(
    result: Result | ArrayLike,
    *,
    reference: ArrayLike | None = None,
    ax: "Axes | None" = None,
    label: str | None = None,
    **style: Style,
) -> "Axes":
    """The Pareto points of a result, or the rows of an array: a scatter up to m = 3, and then `parallel`.

    Args:
        result: A `Result`, or an (n, m) array of objective values.
        reference: Points of the true front, which are drawn in grey.
        ax: The axes to draw on; by default, those of a new figure.
        label: For the legend.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    Raises:
        ValueError: If the result has no feasible point.

    Examples:
        >>> front([[0, 1], [0.4, 0.4], [1, 0]]).get_xlabel()
        'f1'
    """
    f, names = _objectives(result)
    return _cloud(f, names, reference, ax, label, style)


def parallel(
    result: Result | ArrayLike,
    *,
    reference: ArrayLike | None = None,
    ax: "Axes | None" = None,
    label: str | None = None,
    **style: Style,
) -> "Axes":
    """Parallel coordinates: a line for each point, with each objective scaled to its range.

    Args:
        result: A `Result`, or an (n, m) array of objective values.
        reference: Points of the true front, which are drawn in grey.
        ax: The axes to draw on; by default, those of a new figure.
        label: For the legend.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    Raises:
        ValueError: If the result has no feasible point.

    Examples:
        >>> len(parallel([[0, 1, 2, 3], [3, 2, 1, 0]]).get_xticks())
        4
    """
    f, names = _objectives(result)
    return _lines(f, names, reference, ax, label, style)


def pareto_set(
    result: Result,
    *,
    reference: ArrayLike | None = None,
    ax: "Axes | None" = None,
    label: str | None = None,
    **style: Style,
) -> "Axes":
    """The Pareto points' variables: against the first objective at d = 1, and otherwise as in `front`.

    Args:
        result: Of a solve.
        reference: Points of the true Pareto set, which are drawn in grey.
        ax: The axes to draw on; by default, those of a new figure.
        label: For the legend.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    Examples:
        >>> import mcbo_jax as mcbo
        >>> problem, method = mcbo.problems.get("p1"), mcbo.MCBO()
        >>> pareto_set(mcbo.minimize(problem, method=method, n_steps=5)).get_xlabel()
        'x[0]'
    """
    x, f = result.pareto()
    if inner := inner_columns(result.state):
        x = collections.OrderedDict(columns_of(x, "x", inner=inner))
    x, names, options = _variables(x, len(f))
    if len(names) > 1:
        return _with_options(_cloud(x, names, reference, ax, label, style), options, len(names))
    points, names = np.column_stack([x, f[:, :1]]), [*names, _labels(result)[0]]
    ax = _with_options(_cloud(points, names, None, ax, label, style), options, 2)
    if reference is not None:
        ax.plot(
            np.ravel(reference),
            np.zeros(np.size(reference)),
            "|",
            color=_GREY,
            transform=ax.get_xaxis_transform(),
        )
    return ax


def convergence(
    result: Result,
    entry: str | int | None = None,
    *,
    against: str = "steps",
    by: str | Sequence[str] | None = None,
    ax: "Axes | None" = None,
    label: str | None = None,
    **style: Style,
) -> "Axes":
    """A recorded number as the run goes: with runs, its median and the band from 10% to 90%.

    Args:
        result: Of a solve with `record=`.
        entry: The key to draw, if `record` returns several values. By default, every scalar is drawn.
        against: "steps", or "evals" to compare methods whose steps differ in cost.
        by: The axes of a sweep whose labels get curves of their own. By default these are all but the
            method's numbers, whose runs are pooled.
        ax: The axes to draw on; by default, those of a new figure.
        label: For the legend.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    Raises:
        ValueError: If the history holds no scalar.

    Examples:
        >>> import mcbo_jax as mcbo
        >>> problem, method = mcbo.problems.get("p1"), mcbo.MCBO()
        >>> result = mcbo.minimize(problem, method=method, n_steps=5, record=lambda x, f: f.mean())
        >>> convergence(result).get_xlabel()
        'step'
    """
    steps, history = _history(result, entry)
    lead = np.ndim(result.status)
    curves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(history) if leaf.ndim == lead + 1]
    if not curves:
        raise ValueError(
            "The history holds no scalar. Record one: record=lambda x, f: metrics.igd(f, front)."
        )
    checks.choice("against", against, ("steps", "evals"))
    if against == "evals" and result.history_evals is None:
        raise ValueError('This result is from a file that holds no history_evals. Pass against="steps".')
    spent = np.broadcast_to(steps, result.history_steps.shape) if against == "steps" else result.history_evals  # type: ignore[union-attr]
    groups, ax = _groups_of_runs(result, by), _axes(ax)
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in curves]
    for (name, (_, values)), (group, runs) in itertools.product(zip(names, curves), groups.items()):
        marks, table = _at_common_marks(np.asarray(spent)[runs], np.asarray(values)[runs])
        n_whole = int((~np.isnan(table)).all(axis=1).sum())
        with warnings.catch_warnings(action="ignore"):  # where every run is NaN, the curve has a gap
            low, middle, high = np.nanquantile(table, [0.1, 0.5, 0.9], axis=0, method="nearest")
        count = f"({n_whole} of {len(table)} runs without NaN)" * (lead > 0 and n_whole < len(table))
        text = _plain(" ".join(filter(None, [label, group, name if len(curves) > 1 else "", count]))) or None
        (line,) = ax.plot(marks, middle, **{"color": _next_colour(ax), "label": text, **style})
        line._mcbo_is_entry = text is not None and label is None  # type: ignore[attr-defined]
        if lead:
            ax.fill_between(marks, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    positive = not any((np.asarray(values)[finished_runs(result)] <= 0).any() for _, values in curves)
    only = names[0] if len(names) == 1 else ""
    ylabel = entry if isinstance(entry, str) else only or "recorded value"
    xlabel = "step" if against == "steps" else "evaluations"
    ax.set(xlabel=xlabel, ylabel=_plain(ylabel), yscale="log" if positive else "linear")
    return _with_legend(ax)


def animate(
    result: Result,
    entry: str | int | None = None,
    *,
    reference: ArrayLike | None = None,
    ax: "Axes | None" = None,
    interval: int = 80,
) -> "FuncAnimation":
    """The agents' motion.

    Args:
        result: Of a solve with `record=lambda x, f: f`. Of several runs, the first is shown.
        entry: The key to draw, if the history has several tables.
        reference: Points of the true front, which are drawn in grey.
        ax: The axes to draw on; by default, those of a new figure.
        interval: Milliseconds between two frames.

    Returns:
        matplotlib's animation, to show or to save.

    Raises:
        ValueError: If the history holds no table of agents.

    Examples:
        >>> import mcbo_jax as mcbo
        >>> problem, method = mcbo.problems.get("p1"), mcbo.MCBO()
        >>> result = mcbo.minimize(problem, method=method, n_steps=1, record=lambda x, f: f)
        >>> animate(result).save("agents.gif", writer="pillow")
    """
    from matplotlib.animation import FuncAnimation

    result = result.run(*[0] * np.ndim(result.status))
    steps, history = _history(result, entry)
    tables = [np.asarray(leaf) for leaf in jax.tree.leaves(history) if np.ndim(leaf) == 3]
    if not tables:
        raise ValueError("The history holds no table of agents. Pass record=lambda x, f: f to minimize.")
    frames = history["f"] if isinstance(history, dict) and "f" in history else tables[-1]
    frames, k = np.where(np.isfinite(frames), frames, np.nan), frames.shape[2]
    is_f = k == result.fun.shape[1] and entry != "x"
    names = _labels(result) if is_f else [f"x[{i}]" for i in range(k)]
    ax = _cloud(frames.reshape(-1, k)[:: max(1, len(frames) // 8)], names, reference, ax, None, {})
    limits = {
        name: getattr(ax, f"get_{name}")() for name in ("xlim", "ylim", "zlim") if hasattr(ax, f"get_{name}")
    }

    def draw(i: int) -> list:
        ax.clear()
        _cloud(frames[i], names, reference, ax, None, {"color": _COLOURS[0]}).set(
            title=f"step {steps[i]}", **limits
        )
        return []

    draw(0)
    return FuncAnimation(ax.figure, draw, frames=len(frames), interval=interval)


def heatmap(
    sweep: Sweep, figure: str | None = None, *, ax: "Axes | None" = None, log: bool = False
) -> "Axes":
    """The median over runs of a figure from `reduce`, over a grid of one or two parameters.

    Args:
        sweep: One that was made with `reduce=`.
        figure: The name of the figure to draw, if there are several.
        ax: The axes to draw on; by default, those of a new figure.
        log: Whether the colours have a logarithmic scale.

    Returns:
        The axes.

    Raises:
        ValueError: If the sweep has more than two parameters, or no figures.

    Examples:
        >>> import mcbo_jax as mcbo
        >>> problem, method = mcbo.problems.get("p1"), mcbo.MCBO()
        >>> mean = lambda result: result.fun.mean()
        >>> heatmap(mcbo.sweep(problem, {"sigma": [2, 4]}, method=method, n_steps=5, reduce=mean)).has_data()
        True
    """
    if not isinstance(sweep, Sweep) or sweep.figures is None or len(sweep.grid) not in (1, 2):
        raise ValueError(
            "heatmap takes a sweep over one or two parameters with reduce=. For others, use table()."
        )
    figures = named_figures(sweep)
    figure = next(iter(figures)) if figure is None else figure
    checks.choice("figure", figure, figures)
    finished = np.ma.masked_array(figures[figure], ~finished_runs(sweep), float)
    ax, values = _axes(ax), np.atleast_2d(np.ma.median(finished, axis=-1).filled(np.nan))
    image = ax.imshow(values, origin="lower", aspect="auto", cmap="viridis", norm="log" if log else None)
    ax.set_yticks([])
    for axis, (name, ticks) in zip((ax.xaxis, ax.yaxis), reversed(sweep.grid.items())):
        places = range(0, len(ticks), 1 + len(ticks) // _MOST_TICKS)
        axis.set_ticks(places, [_plain(_label_text(ticks[i])) for i in places])
        axis.set_label_text(_plain(name))
    ax.figure.colorbar(image, ax=ax, label=f"{_plain(figure)}, median over runs")
    return ax


def density(solution: "Solution", *, ax: "Axes | None" = None) -> "Axes":
    """The marginal density of `meanfield.solve`, with the consensus points.

    Args:
        solution: What `meanfield.solve` returned.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import mcbo_jax as mcbo
        >>> problem, method = mcbo.problems.get("p1"), mcbo.MCBO()
        >>> density(mcbo.meanfield.solve(problem, t_end=0.05, n_cells=8, n_weights=3)).has_data()
        True
    """
    ax, points = _axes(ax), solution.consensus
    marks = {"color": _COLOURS[1], "label": "consensus points", "linestyle": "none"}
    if len(solution.cells) == 1:
        ax.plot(solution.cells[0], solution.marginal, color=_COLOURS[0])
        ax.plot(points[:, 0], np.zeros(len(points)), marker="|", **marks)
        ax.set(xlabel="x[0]", ylabel="density")
    else:
        floor = solution.marginal.max() * 1e-5
        shown = np.maximum(solution.marginal.T, floor)
        ax.figure.colorbar(
            ax.pcolormesh(*solution.cells, shown, cmap="cividis", norm="log"), ax=ax, label="density"
        )
        ax.plot(*points.T, marker=".", markersize=4, **marks)
        ax.set(xlabel="x[0]", ylabel="x[1]")
    return _with_legend(ax)


def _labels(result: Result) -> list[str]:
    return [_plain(name) for name in objective_labels(result.names, result.fun.shape[-1])]


def _plain(text: str) -> str:
    """Escape a name so that it is shown as typed. Only clear mathematics, as in $f_1$, is typeset."""
    parts = re.split(r"(?<!\\)\$", text)
    if len(parts) % 2 and all(_is_mathematics(*parts[i - 1 : i + 2]) for i in range(1, len(parts), 2)):
        from matplotlib.mathtext import MathTextParser

        with contextlib.suppress(ValueError):
            MathTextParser("path").parse(text)
            return text
    return r"\$".join(parts)


def _is_mathematics(before: str, between: str, after: str) -> bool:
    """Whether two dollar signs enclose a formula, and are not those of two prices."""
    if re.search(r"\\[a-zA-Z]", between):
        return True
    is_set_apart = not (before[-1:].isalnum() or before.endswith("_") or after[:1].isalnum())
    return is_set_apart and bool(
        re.fullmatch(r"(?=[\w(|{-])\S*[^\s_^/+-]", between) and re.search("[a-zA-Z^]", between)
    )


def _variables(x: PyTree, n: int) -> tuple[np.ndarray, list[str], dict[int, list[str]]]:
    """A table of numbers and its names.

    Options that are no numbers are counted, and listed by their column.
    """
    columns, names, options = [], list[str](), {}
    for path, leaf in jax.tree.leaves_with_path(x):
        for index in np.ndindex(leaf.shape[1:]) if isinstance(leaf, np.ndarray) else ():
            column = leaf[(slice(None), *index)]
            if column.dtype.kind in "OU":
                found, column = np.unique([_plain(str(option)) for option in column], return_inverse=True)
                options[len(names)] = found.tolist()
            columns.append(column)
            names.append(_plain(f"x{jax.tree_util.keystr(path)}{list(index) if index else ''}"))
    return np.array(columns, float).reshape(len(names), n).T, names, options


def _with_options(ax: _AnyAxes, options: dict[int, list[str]], k: int) -> _AnyAxes:
    for column, texts in options.items():
        if k == 2 or (k == 3 and ax.name == "3d"):
            getattr(ax, f"{'xyz'[column]}axis").set_ticks(range(len(texts)), texts)
        else:
            for height, text in zip(np.linspace(0, 1, len(texts)), texts):
                ax.text(column, height, f" {text}", va="center", fontsize="small")
    return ax


def _objectives(result: Result | ArrayLike) -> tuple[np.ndarray, list[str]]:
    if isinstance(result, Result):
        f = result.pareto()[1]
        if not len(f):
            raise ValueError(f"There is no feasible point to draw. {result.message}")
        return f, [name + " (maximized)" * (k in result.maximize) for k, name in enumerate(_labels(result))]
    f = np.asarray(result, float)
    if f.ndim != 2:
        raise ValueError(f"Got an array of shape {f.shape}. Pass a Result, or (n, m) objective values.")
    return f[np.isfinite(f).all(axis=1)], objective_labels(None, f.shape[1])


def _reference(reference: ArrayLike | None, points: np.ndarray) -> np.ndarray | None:
    if reference is not None and np.shape(reference)[1:] != points.shape[1:]:
        raise ValueError(f"reference has shape {np.shape(reference)}. Pass (n, {points.shape[1]}) points.")
    return None if reference is None else np.asarray(reference)


def _history(result: Result, entry: str | int | None) -> tuple[np.ndarray, PyTree]:
    if not isinstance(result, Result) or result.history_steps is None:
        raise ValueError("This needs a result with a history. Pass record= to minimize.")
    if entry is not None and isinstance(result.history, dict):
        checks.choice("entry", entry, result.history)
    steps = np.reshape(result.history_steps, (-1, result.history_steps.shape[-1]))[0]
    return steps, result.history if entry is None else result.history[entry]


def _label_text(label: object) -> str:
    return f"{label:.3g}" if isinstance(label, float) else str(label)


def _groups_of_runs(result: Result, by: str | Sequence[str] | None) -> dict[str, np.ndarray]:
    """For each curve its name, and a mask of its runs."""
    grid, is_finished = result.grid if isinstance(result, Sweep) else {}, finished_runs(result)
    if by is None:
        by = [name for name, labels in grid.items() if name in OF_THE_REQUEST or labels.dtype.kind != "f"]
    by = [by] if isinstance(by, str) else by
    for name in by:
        checks.choice("axis in by:", name, grid)
    if np.prod([len(grid[name]) for name in by]) > _MOST_CURVES:
        raise ValueError(
            f"That makes over {_MOST_CURVES} curves. Name fewer axes in by=, or pick with run()."
        )
    places: dict[str, np.ndarray] = dict(zip(grid, np.indices(is_finished.shape, sparse=True)))
    groups = {}
    for point in np.ndindex(*(len(grid[name]) for name in by)):
        runs, parts = is_finished, []
        for name, i in zip(by, point):
            runs, text = runs & (places[name] == i), _label_text(grid[name][i])
            parts.append(text if isinstance(grid[name][i], str) else f"{name} = {text}")
        text = ", ".join(parts)
        groups[text if text not in groups else f"{text} {point}"] = runs
    return {text: runs for text, runs in groups.items() if runs.any()}


def _at_common_marks(spent: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts at which any run has a record, once all have begun, and each run's latest value there."""
    marks = np.unique(spent[spent >= spent[:, 0].max()])
    return marks, np.array([row[np.searchsorted(own, marks, "right") - 1] for own, row in zip(spent, values)])


def _axes(ax: _AnyAxes, solid: bool = False) -> _AnyAxes:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.figure(layout="constrained").add_subplot(projection="3d" if solid else None)
    return ax


def _next_colour(ax: _AnyAxes) -> str:
    ax._mcbo_series = getattr(ax, "_mcbo_series", -1) + 1
    return _COLOURS[ax._mcbo_series % len(_COLOURS)]


def _with_legend(ax: _AnyAxes) -> _AnyAxes:
    """matplotlib leaves out labels that start with an underscore, but the name of a record may do so."""
    handles, texts = ax.get_legend_handles_labels()
    hidden = [line for line in ax.lines if getattr(line, "_mcbo_is_entry", False) and line not in handles]
    if handles or hidden:
        legend = ax.legend(handles + hidden, texts + ["..."] * len(hidden))
        for text, line in zip(legend.get_texts()[len(handles) :], hidden):
            text.set_text(line.get_label())
    return ax


def _cloud(
    points: np.ndarray,
    names: list[str],
    reference: ArrayLike | None,
    ax: _AnyAxes,
    label: str | None,
    style: dict[str, Style],
) -> _AnyAxes:
    k = points.shape[1]
    if k > 3 or (k == 3 and ax is not None and ax.name != "3d"):
        return _lines(points, names, reference, ax, label, style)
    reference = _reference(reference, points)
    ax = _axes(ax, solid=k == 3)

    def columns(rows: np.ndarray) -> np.ndarray | tuple[np.ndarray, ...]:
        return rows.T if k > 1 else (rows[:, 0], np.zeros(len(rows)))

    if reference is not None:
        ax.scatter(*columns(reference), s=2, color=_GREY, linewidths=0, label="reference")
    colour = {} if "c" in style else {"color": _next_colour(ax)}
    ax.scatter(*columns(points), **{"s": 14, **colour, "label": label and _plain(label), **style})
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names)))
    if k == 1:
        ax.set_yticks([])
    if k == 3:
        ax.view_init(25, 45)
        ax.set_box_aspect(None, zoom=0.88)
        ax.locator_params(nbins=3)
    return _with_legend(ax)


def _lines(
    points: np.ndarray,
    names: list[str],
    reference: ArrayLike | None,
    ax: _AnyAxes,
    label: str | None,
    style: dict[str, Style],
) -> _AnyAxes:
    ax, k = _axes(ax), len(names)
    reference = _reference(reference, points)
    drawn = [line for line in ax.lines if hasattr(line, "_mcbo_rows")]
    series = [
        (reference, {"color": _GREY, "label": "reference"}),
        (points, {"color": _next_colour(ax), "label": label and _plain(label), **style}),
    ]
    for rows, look in ((rows, look) for rows, look in series if rows is not None):
        drawn += ax.plot([], [], **{"linewidth": 0.6, "alpha": 0.6, **look})
        drawn[-1]._mcbo_rows = _thinned(rows)
    _scale_to_ranges(ax, drawn, k)
    ticks = range(0, k, 1 + k // 32)
    ax.set_xticks(ticks, [names[i] for i in ticks], rotation=90 if k > 10 else 0)
    ax.set(ylabel="share of the range", ylim=(-0.1, 1.1))
    ax.grid(True, axis="x")
    return _with_legend(ax)


def _thinned(rows: np.ndarray) -> np.ndarray:
    """No more rows than can be told apart, with the least and the greatest of each column among them."""
    if len(rows) < _MOST_LINES:
        return rows
    extremes = [np.where(np.isnan(rows), np.inf, sign * rows).argmin(axis=0) for sign in (1, -1)]
    return rows[np.union1d(np.arange(0, len(rows), 1 + len(rows) // _MOST_LINES), extremes)]


def _scale_to_ranges(ax: _AnyAxes, lines: list[PyTree], k: int) -> None:
    """Put all the fronts in parallel coordinates on scales that span them all, and label the scales' ends."""
    rows = np.concatenate([line._mcbo_rows for line in lines])
    low, high = np.fmin.reduce(rows, axis=0), np.fmax.reduce(rows, axis=0)
    for line in lines:
        heights = (line._mcbo_rows - low) / np.where(high > low, high - low, 1)
        broken = np.pad(heights, ((0, 0), (0, 1)), constant_values=np.nan)
        line.set_data(np.tile(np.arange(k + 1), len(heights)), broken.ravel())
    for text in [text for text in ax.texts if text.get_gid() == "end of a scale"]:
        text.remove()
    for i, ends in enumerate(zip(low, high) if k <= 10 else ()):
        for height, value in zip((-0.05, 1.05), ends):
            ax.text(
                i, height, f"{value:.3g}", ha="center", va="center", fontsize="small", gid="end of a scale"
            )
    ax.relim()
    ax.autoscale_view()
