"""Column names: tidying them, and matching them whatever their letter case."""

import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from ..core.labels import tidy
from ..errors import DataWarning, InputError, list_some, suggest

_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?|__index_level_\d+__|__null_dask_index__")


def column_names(header: Iterable[object], source: str) -> list[str]:
    """Tidy a header. Blank names become ``Unnamed: 3``, as in pandas; duplicates are an error."""
    names = [tidy(str(name)) for name in header]
    given = set(names)
    for j in (j for j, name in enumerate(names) if not name):
        placeholders = (f"Unnamed: {j}" + (f".{k}" if k else "") for k in range(len(names)))
        names[j] = next(name for name in placeholders if name not in given)
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(
            f"More than one column of {source} is named {list_some(repeated)}. "
            "Give each column its own name."
        )
    return names


def is_unnamed(name: str) -> bool:
    """Whether a name is a placeholder, such as pandas gives to a saved index."""
    return _UNNAMED.fullmatch(name) is not None


def warn_of_lookalikes(labels: Iterable[str], what: str) -> None:
    """Warn of labels such as 'Age' and 'age.', which may be a slip or may truly differ.

    ``what`` is the plural noun by which the message calls the labels.
    """
    spellings = defaultdict(list)
    for label in labels:
        spellings[unicodedata.normalize("NFKC", label).casefold().rstrip(".")].append(label)
    if alike := next((same for same in spellings.values() if len(same) > 1), None):
        warnings.warn(
            f"{list_some(alike)} count as different {what}. If they are one, spell them alike.",
            DataWarning,
            stacklevel=3,
        )


class Names:
    """Looks a name up as spelt, or else in any letter case if only one name then matches.

    ``source`` is what messages call the owner of the names.
    """

    def __init__(self, names: Sequence[str], source: str) -> None:
        self._names = dict.fromkeys(names)
        self._source = source
        self._by_folded = defaultdict(list)
        for name in self._names:
            self._by_folded[name.casefold()].append(name)

    def get(self, name: str) -> str | None:
        """The matching name, or ``None``. Several matches are an `InputError`."""
        name = name if name in self._names else tidy(name)
        if name in self._names:
            return name
        matches = self._by_folded.get(name.casefold(), [])
        if len(matches) > 1:
            raise InputError(
                f"{name!r} could mean any of {list_some(matches)} in {self._source}. "
                "Use the exact letter case."
            )
        return matches[0] if matches else None

    def find(self, name: str, purpose: str) -> str:
        """Like `get`, but a name that is absent is an error that says what it was wanted for."""
        found = self.get(name)
        if found is None:
            hint = suggest(name, self._names) or f" Its columns are {list_some(self._names)}."
            if all(tidy(part) in self._names for part in name.split(",")):
                hint = " Name one column at a time, and repeat the option."
            raise InputError(f"There is no column {name!r} ({purpose}) in {self._source}.{hint}")
        return found

    def match(self, wanted: Sequence[str]) -> dict[str, str]:
        """Map each wanted name to the matching name, leaving out those that have none."""
        # Where both 'x' and 'X' are wanted, one column must not stand in for the two.
        spellings = Counter(name.casefold() for name in wanted)
        pairs = (
            (name, self.get(name))
            for name in wanted
            if name in self._names or spellings[name.casefold()] == 1
        )
        return {name: found for name, found in pairs if found is not None}
