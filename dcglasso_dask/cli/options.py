"""Sets of options that several commands share, and turning their values into settings."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from pydantic import BaseModel

Function = TypeVar("Function", bound=Callable[..., Any])
Model = TypeVar("Model", bound="BaseModel")


class Option(click.Option):
    """An option that the help lists under the heading ``section``."""

    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


def section(title: str) -> Callable[..., Any]:
    """Like `click.option`. An option that is not given is None, so that it can be told apart."""
    return partial(click.option, cls=Option, section=title, default=None)


def together(*options: Any) -> Callable[[Function], Function]:
    def add(command: Function) -> Function:
        for option in reversed(options):
            command = option(command)
        return command

    return add


def settings(model: type[Model], values: dict[str, Any], **others: Any) -> Model:
    """Build ``model`` from the options named as its fields. A bad value names its flag."""
    from ..validation import from_arguments

    given = {name: values.get(name) for name in model.model_fields} | others
    flags = {str(p.name): p.opts[0] for p in click.get_current_context().command.params}
    return from_arguments(model, {k: v for k, v in given.items() if v not in (None, ())}, flags)


overwrite_option = click.option("--overwrite", is_flag=True, help="Replace --out if it exists.")
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as one JSON object."
)

_cluster = section("Cluster (by default, threads of this process)")
cluster_options = together(
    _cluster("--workers", type=int, metavar="N", help="Start a local cluster of N processes."),
    _cluster("--threads-per-worker", type=int, metavar="N", help="Default: the cores, shared out."),
    _cluster("--memory-limit", metavar="SIZE", help="For each worker, such as 2GB."),
    _cluster(
        "--dashboard-address",
        metavar="[HOST:]PORT",
        help="Default: 127.0.0.1:8787, or a free port. Other machines see it only if HOST says so.",
    ),
    _cluster("--worker-logs", is_flag=True, help="Show the local cluster's own log."),
    _cluster("--scheduler", metavar="ADDRESS", help="Join a running cluster instead."),
)
