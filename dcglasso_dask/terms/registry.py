"""The registry of bases, from which the parser, validation and stored encodings all read.

A new kind of term is a subclass of `Basis` in a new file, and an entry in `BASES`. A curve of a
number needs only this::

    @dataclass(frozen=True)
    class Square(Numeric):
        kind = function = "square"

        @property
        def names(self) -> list[str]:
            return [f"{self.transform.label}^2"]

        def expand(self, values: np.ndarray) -> np.ndarray:
            return values[:, None] ** 2

If it takes arguments or depends on the training rows, it also declares ``settings``, overrides
``fit``, and keeps what it fitted in dataclass fields, which are stored with the model::

        settings: ClassVar = {"degree": Setting(int, default=2, least=1)}
        degree: int

        @classmethod
        def fit(cls, transform, statistics, settings, impute, sign):
            plain = Numeric.fit(transform, statistics, {}, impute, sign)
            return cls(plain.column, plain.fill, settings["degree"], steps=plain.steps)

A group is named without the settings, so a formula can use a function only once on each column.
"""

from .bases import Basis, Boolean, Factor, Indicator, Numeric
from .curves import Bins, Polynomial, Smooth, Spline, Steps
from .lookups import Quantised, Sets, Truth

# Each class by the `kind` under which it is stored. Messages list the functions in this order.
BASES: dict[str, type[Basis]] = {
    basis.kind: basis
    for basis in (
        *(Numeric, Boolean, Indicator, Factor, Bins, Steps, Polynomial, Spline, Smooth),
        *(Quantised, Truth, Sets),
    )
}


def bases_by_function() -> dict[str, type[Basis]]:
    """Return the class that fits each function of a formula, such as `Spline` for ``spline``.

    Where classes share a function, the first fits it: `Bins.fit` gives `Steps` when monotone.
    """
    classes: dict[str, type[Basis]] = {}
    for basis in BASES.values():
        if basis.function:
            classes.setdefault(basis.function, basis)
    return classes
