"""The package's exceptions and warnings, and the wording that their messages share."""

import difflib
import re
from collections.abc import Iterable

# A URL's password, before the host or as a parameter. People leave "@" and "/" in it unescaped, so
# the first form runs to the last "@" before the parameters.
PASSWORD = re.compile(
    r"://[^\s/:@]*:(?!\d+[/\s]|[/\\])(?P<password>[^\s?]*|.*?)(?=@)"
    r"|[?&](?:ssl)?password=(?P<value>[^\s&]*)",
    re.IGNORECASE,
)


def without_password(text: str) -> str:
    """The text with stars in the place of the password of each URL in it."""
    return PASSWORD.sub(
        lambda found: found[0][: found.start(found.lastgroup or 0) - found.start()] + "***", text
    )


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause, and shows no password."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(without_password(arg) if isinstance(arg, str) else arg for arg in args))


class DataWarning(UserWarning):
    """The data was used, but not quite as given: rows dropped, an unseen level."""


class FitWarning(UserWarning):
    """The fit finished, but there is a reason to doubt it."""


def list_some(items: Iterable[object], limit: int = 8) -> str:
    """Join the first ``limit`` items for a message, with text in quotes, and count the rest."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def suggest(name: object, known: Iterable[object]) -> str:
    """Return `` Did you mean 'x'?`` for the known name nearest to a mistyped one, or nothing."""
    by_folded = {str(item).casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""
