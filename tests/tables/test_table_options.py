import click
import pytest

from dcglasso_dask.cli import table_options
from dcglasso_dask.io.tables import ReadOptions
from dcglasso_dask.io.terms import TableSpec


@click.command()
@table_options.spec_options
@table_options.read_options
def command(**kwargs):
    return table_options.pop_table_spec(kwargs), table_options.pop_read_options(kwargs), kwargs


def run(line):
    return command(line.split(), standalone_mode=False)


def test_flags_become_the_models():
    assert run("") == (TableSpec(), ReadOptions(), {})
    assert run("--target y --term a:b --term keep(a) --delimiter tab --na-value ?") == (
        TableSpec(target="y", terms=["a:b", "keep(a)"]),
        ReadOptions(delimiter="\t", na_values=["?"]),
        {},
    )


def test_a_bad_value_names_its_flag():
    with pytest.raises(click.BadParameter) as caught:
        run("--encoding klingon")
    assert "--encoding: 'klingon' is not a text encoding" in caught.value.format_message()
