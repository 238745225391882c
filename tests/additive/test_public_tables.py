"""The accuracy that the manual states, on public tables."""

import pytest

from benchmarks.public_tables import fitted_additive, load

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::dcglasso_dask.errors.DataWarning"),
]


@pytest.mark.parametrize(
    ("name", "max_order", "least"),
    [
        ("bike", 2, 0.922),
        ("california", 2, 0.826),
        ("adult", 2, 0.508),
        ("diamonds", 2, 0.991),
        ("flights", 2, 0.190),
        ("fremtpl2", 2, 0.063),
        ("bike", 3, 0.940),
        ("flights", 3, 0.228),
    ],
)
def test_the_share_of_held_out_deviance_explained(data_dir, name, max_order, least):
    task = load(name, data_dir)
    _, predict = fitted_additive(task, max_order)
    assert task.explained(predict(task.test)) >= least
