import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn

from dcglasso_dask import DCGroupLasso, GroupLasso, load_model, report
from dcglasso_dask.errors import InputError


def printed(model, **options):
    out = io.StringIO()
    report.print_summary(model, file=out, **options)
    return out.getvalue()


def test_every_estimator_shows_the_same_after_loading(models, tmp_path):
    for name, model in models.items():
        model.save(tmp_path / name)
        loaded = load_model(tmp_path / name)
        card = model._repr_html_()
        assert name in card
        assert "&lt;b&gt;" in card
        assert "<b>" not in card
        assert loaded._repr_mimebundle_()["text/html"] == card
        assert printed(loaded) == printed(model)
        pd.testing.assert_frame_equal(loaded.summary(), model.summary())
        assert model.summary().query("selected").index.tolist() == model.selected_groups_


def test_summary_by_group(arrays):
    X, y = arrays
    groups = [("a", 1)] * 2 + [7] * 2 + ["kept"] + ["out"] * 3
    model = DCGroupLasso(groups, n_shards=3, group_weights={"kept": 0}).fit(X, y)
    summary = model.summary()
    assert summary.index.tolist() == [("a", 1), 7, "kept", "out"]
    assert summary["status"].tolist() == ["selected", "selected", "always kept", "left out"]
    assert summary["size"].tolist() == [2, 2, 1, 3]
    assert summary["votes"].tolist() == model.result_["votes"].sum("shard").values.tolist()
    assert summary["norm"].iloc[0] == pytest.approx(np.linalg.norm((model.coef_ * X.std(0))[:2]))


def test_a_group_is_zero_above_its_entry_alpha(arrays):
    model = GroupLasso().fit(*arrays)
    entry, alphas = model.summary()["entry_alpha"][1], model.result_["alpha"].values
    assert GroupLasso(alpha=entry).fit(*arrays).support_[1]
    assert not GroupLasso(alpha=alphas[alphas > entry][-1]).fit(*arrays).support_[1]


def test_a_group_that_its_neighbours_cover_is_marked(arrays):
    groups = {"left": [0, 1], "right": [2, 3], "middle": [1, 2], "rest": [4, 5, 6, 7]}
    model = DCGroupLasso(groups, n_shards=3, group_weights={"middle": 100}).fit(*arrays)
    assert model.summary().loc["middle", ["votes", "status"]].tolist() == [0, "won by its columns"]


def test_many_groups_stay_compact(wide):
    n_selected = len(wide.selected_groups_)
    assert len(wide._repr_html_()) < 10_000
    assert f"And {n_selected - 10} more" in wide._repr_html_()
    assert f"And {n_selected - 25} weaker groups" in printed(wide)
    assert printed(wide, limit=None).count("\ngene ") == n_selected


def test_warnings_are_shown(empty):
    for text in (empty._repr_html_(), printed(empty)):
        assert "No group won the vote" in text
        assert "No group was selected" in text


def test_names_cannot_steer_a_terminal(arrays):
    names = ["[red]a[/red]", "\x1b[2Jb", ":smile:", "größe\u202e", *"wxyz"]
    model = DCGroupLasso(names).fit(*arrays)
    text = printed(model)
    assert all(name in text for name in ["[red]a[/red]", "\\x1b[2Jb", ":smile:", "größe\\u202e"])
    assert "\x1b" not in text

    ascii_only = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    report.print_summary(model, file=ascii_only)
    assert b"gr\\xf6\\xdfe" in ascii_only.buffer.getvalue()


def test_before_a_fit():
    model = DCGroupLasso(n_shards=3)
    assert "sk-estimator" in model._repr_html_()
    with pytest.raises(sklearn.exceptions.NotFittedError):
        model.plot_votes()
    with pytest.raises(InputError, match="needs a fitted model"):
        report.print_summary(model)


def test_text_display_is_respected(voted):
    with sklearn.config_context(display="text"):
        assert list(voted._repr_mimebundle_()) == ["text/plain"]


def test_text_needs_no_matplotlib():
    code = "import sys, dcglasso_dask.report; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
