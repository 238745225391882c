"""What is wrong with a table, told all at once with the settings that would get past it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..errors import InputError
from ..tables.options import as_flags, as_keyword

_MOST_TOLD = 12


class Problem(InputError):
    """``remedy`` has settings that get past it. Without any, the user must choose or mend."""

    def __init__(self, message: str, **remedy: Any) -> None:
        super().__init__(message)
        self.remedy = remedy


def remedies(problems: Sequence[Problem]) -> dict[str, Any]:
    """The settings of them all. Lists are to be added to those that were given."""
    settings: dict[str, Any] = {}
    for problem in problems:
        for name, value in problem.remedy.items():
            is_list = isinstance(value, list)
            settings[name] = [*dict.fromkeys(settings.get(name, []) + value)] if is_list else value
    return settings


def refusal(table: str, problems: Sequence[Problem]) -> InputError:
    lines = [f"{number}. {problem}" for number, problem in enumerate(problems[:_MOST_TOLD], 1)]
    if rest := problems[_MOST_TOLD:]:
        lines.append(f"And {len(rest):,} more, which `dcglasso describe` lists.")
    lines = [f"There are {len(problems)} problems with {table}:", *lines]
    lines = lines if problems[1:] else [str(problems[0])]
    if settings := remedies(problems):
        which = "the others" if not all(own.remedy for own in problems) else "all this"
        keywords = ", ".join(as_keyword(*own) for own in settings.items())
        flags = " ".join(as_flags(*own) for own in settings.items())
        lines.append(f"To get past {which}, add {keywords}; or as flags:\n  {flags}")
    return InputError("\n".join(lines))
