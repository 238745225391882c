import io
from itertools import combinations
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb

from dcglasso_dask import DCGroupLasso, GroupLasso
from dcglasso_dask.errors import InputError
from dcglasso_dask.report.plots.canvas import FAINT


def drawn_text(ax):
    """The strings as they are drawn. A formula would come out as separate glyphs."""
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    return [node.text for node in ElementTree.fromstring(svg.getvalue()).findall(".//{*}text")]


def row_names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def assert_readable(ax):
    ax.figure.draw_without_rendering()
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
        boxes = [label.get_window_extent() for at, label in ticks if low <= at <= high]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert ax.get_position().width > 0.5
    if legend := ax.get_legend():
        assert len(legend.get_texts()) <= 12


def whole_fit_plots(model):
    return model.plot_votes, model.plot_path, model.plot_criterion, model.plot_coefficients


def test_plots_draw_on_the_given_axes(voted):
    figure, grid = pyplot.subplots(1, 5)
    for plot, ax in zip(whole_fit_plots(voted), grid, strict=False):
        assert plot(ax) is ax
        assert ax.has_data()
    assert voted.plot_effect("$x$", ax=grid[-1]) is grid[-1]
    assert pyplot.get_fignums() == [figure.number]


def test_vote_map_holds_the_votes_and_the_threshold(voted):
    ax = voted.plot_votes()
    filled = ~np.isclose(ax.images[0].get_array(), to_rgb(FAINT)).all(axis=2)
    np.testing.assert_array_equal(filled.T, voted.result_["votes"].sel(group=row_names(ax)))
    assert ax.child_axes[0].lines[0].get_xdata()[0] == 2


def test_winners_keep_their_names_in_a_crowded_map():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 100))
    model = DCGroupLasso(n_shards=10, criterion="aic", vote_threshold=0.9)
    model.fit(X, X[:, :5].sum(axis=1) + rng.normal(size=2000))
    ax = model.plot_votes()
    assert set(row_names(ax)[:5]) == set("01234")
    *named, rest = row_names(ax)
    assert rest == f"({sum(model.summary()['votes'] > 0) - len(named)} more)"
    assert_readable(ax)


def test_path_is_that_of_the_shard(voted):
    *curves, mark = voted.plot_path(shard=2).lines
    shard = voted.result_.isel(shard=2, path_shard=2)
    norms = shard["path_norm"].dropna("step").values
    assert sorted(line.get_ydata()[-1] for line in curves) == sorted(norms[-1, norms.any(axis=0)])
    assert mark.get_xdata()[0] == shard["shard_alpha"]


@pytest.mark.parametrize("name", ["GroupLasso", "LogisticGroupLasso"])
def test_criterion_is_least_at_the_chosen_alpha(models, name):
    curve, mark = models[name].plot_criterion().lines
    least = curve.get_xdata()[np.nanargmin(curve.get_ydata())]
    assert least == mark.get_xdata()[0] == models[name].alpha_


def test_shards_scatter_around_the_coefficients(arrays):
    X, y = arrays
    model = DCGroupLasso(list("aabbccdd"), n_shards=3).fit(X, y)
    ax = model.plot_coefficients(groups=["b"])
    _, dots, ticks = ax.lines
    assert row_names(ax) == ["b · column 2", "b · column 3"]
    np.testing.assert_allclose(dots.get_xdata(), (model.coef_ * X.std(axis=0))[2:4])
    np.testing.assert_allclose(ticks.get_xdata().reshape(3, 2).mean(axis=0), dots.get_xdata())
    assert row_names(model.plot_effect("b")) == row_names(ax)


def test_names_show_as_typed(voted):
    assert {"<b>", "$x$", "_kind"} <= set(drawn_text(voted.plot_votes()))
    assert {"<b>", "$x$", "_kind"} <= set(drawn_text(voted.plot_path()))
    assert "_kind=$\\bad{$" in drawn_text(voted.plot_coefficients())
    assert {"$x$", "Effect of $x$", "change in $y$"} <= set(drawn_text(voted.plot_effect("$x$")))
    for term in ("_kind", "<b>:_kind", "flag:_kind"):
        assert {"$\\bad{$", "<i>", "_low"} <= set(drawn_text(voted.plot_effect(term)))


def test_a_thousand_groups_stay_readable(wide):
    for plot in whole_fit_plots(wide):
        assert_readable(plot())


def test_one_shard_with_overlapping_groups(arrays):
    groups = {"a": [0, 1, 2], "b" * 200: [2, 3], "c": [3, 4, 5, 6, 7]}
    model = DCGroupLasso(groups, n_shards=1).fit(*arrays)
    for plot in whole_fit_plots(model):
        assert_readable(plot())
    assert len(row_names(model.plot_coefficients())) == model.support_.sum()


def test_an_empty_vote_says_so(empty):
    assert "No shard voted for any group." in drawn_text(empty.plot_votes())
    assert "No group enters this path." in drawn_text(empty.plot_path())
    assert "No group was selected." in drawn_text(empty.plot_coefficients())
    assert_readable(empty.plot_criterion())


@pytest.mark.parametrize(
    ("name", "plot", "arguments", "message"),
    [
        ("GroupLasso", "votes", {}, "exact fit has no shards"),
        ("GroupLasso", "path", {"shard": 0}, "one path and no shards"),
        ("PoissonGroupLasso", "criterion", {}, "given alpha=0.01"),
        ("DCGroupLasso", "path", {"shard": 4}, "from 0 to 3"),
        ("DCGroupLasso", "path", {"ax": 1}, "ax must be one Matplotlib Axes"),
        ("DCGroupLasso", "coefficients", {"groups": ["flags"]}, "Did you mean 'flag'"),
        ("DCGroupLasso", "coefficients", {"groups": []}, "groups is empty"),
        ("DCGroupLasso", "effect", {"term": "nosie"}, "Did you mean 'noise'"),
        ("DCGroupLasso", "effect", {"term": ["flag"]}, "term must be one name"),
    ],
)
def test_a_plot_that_does_not_apply_says_why(models, name, plot, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(models[name], f"plot_{plot}")(**arguments)
    assert not pyplot.get_fignums()


def test_no_penalty_has_no_path(arrays):
    with pytest.raises(InputError, match="alpha=0"):
        GroupLasso(alpha=0).fit(*arrays).plot_path()
