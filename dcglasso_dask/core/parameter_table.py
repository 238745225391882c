"""The table of model parameters, which Python, flags and pipeline files share.

A row gives a parameter's three names, the values that it allows, the method that it applies to,
and the help of its flag. From the table, `estimators.parameters` and `cli.pipeline.spec` derive
the validation, and `cli.options` derives the flags. The estimators spell out their signatures and
defaults, and a test holds them to the table.

To add a parameter, add a row here, and a field and its docstring entry to the estimators. The
choice of family has no row: `families` lists the families, and the parameters that each one takes.

``dcglasso --help`` reads this module, so it imports only the standard library.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

METHODS = ("dc", "exact", "gam")
GROUP_LASSO = ("dc", "exact")


@dataclass(frozen=True)
class Number:
    """A number within bounds. A bound that is None does not apply."""

    whole: bool = False
    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None


@dataclass(frozen=True)
class ByGroup:
    """A mapping from the names of groups to numbers."""

    number: Number


@dataclass(frozen=True)
class Flag:
    """A command-line option. One that starts with ``--no-`` sets its parameter to False."""

    name: str
    help: str
    metavar: str | None = None
    # The name under which the command receives the value, if that is not the parameter's key.
    destination: str | None = None


@dataclass(frozen=True)
class Parameter:
    """One model parameter.

    Attributes
    ----------
    key : str
        The name in the ``[model]`` table of a pipeline file.
    allows : tuple
        The alternatives for a value. Each is a `Number`, a `ByGroup`, a literal word, ``bool``,
        ``str`` for any text, or ``list`` for a list of groups or terms.
    flag : Flag
        The command-line option.
    off_flag : Flag or None
        A second option, which sets the parameter to False.
    argument : str or None
        The name in the estimators' signatures, if it differs from ``key``.
    methods : tuple of str
        The `METHODS` that the parameter applies to.
    expected : str or None
        The allowed values in words, to follow "must be" in an error. A parameter with several
        kinds of value needs this, so that a wrong value gets one message.
    takes_none : bool
        Whether None is a valid value in Python.
    checked_in_python : bool
        Whether ``allows`` binds the estimators too. It is False where Python takes more than a
        file can hold, such as a random generator, and where no estimator has the parameter.
    """

    key: str
    allows: tuple[Any, ...]
    flag: Flag
    _: KW_ONLY
    off_flag: Flag | None = None
    argument: str | None = None
    methods: tuple[str, ...] = METHODS
    expected: str | None = None
    takes_none: bool = False
    checked_in_python: bool = True

    @property
    def python_name(self) -> str:
        """The name in the estimators' signatures."""
        return self.argument or self.key

    @property
    def words(self) -> tuple[str, ...]:
        """The literal words among the allowed values."""
        return tuple(value for value in self.allows if isinstance(value, str))


_COUNT = Number(whole=True, above=0)
_POSITIVE = Number(above=0)
_NOT_NEGATIVE = Number(at_least=0)
_PROPORTION = Number(above=0, at_most=1)

# The rows are in the order in which values are checked, and written to a run's resolved.toml.
_ROWS = (
    # Of some families
    Parameter(
        "power",
        (Number(above=1, below=2),),
        Flag("--power", "Of tweedie, between 1 and 2. Default: 1.5.", "X"),
        expected="above 1 (the poisson family) and below 2 (the gamma family)",
    ),
    Parameter(
        "theta",
        (_POSITIVE, "auto"),
        Flag(
            "--theta",
            "Of negative_binomial, whose variance is mu + mu^2/theta. Default: auto.",
            "X|auto",
        ),
        expected="'auto' or a number above 0",
    ),
    Parameter("ties", ("efron", "breslow"), Flag("--ties", "Of cox. Default: efron.")),
    Parameter(
        "exposure_as",
        ("offset", "weight"),
        Flag(
            "--exposure-as",
            "For tweedie and gamma, weight fits the target over the exposure, weighted by it. "
            "That keeps the predicted total near the observed one. Default: offset.",
        ),
    ),
    # Of the penalty and its path
    Parameter(
        "penalty",
        ("lasso", "mcp", "scad"),
        Flag("--penalty", "mcp and scad do not shrink large effects. Default: lasso."),
        methods=GROUP_LASSO,
    ),
    Parameter(
        "concavity",
        (_POSITIVE,),
        Flag("--concavity", "Of mcp and scad. Default: 3 and 3.7.", "X"),
        takes_none=True,
        methods=GROUP_LASSO,
    ),
    Parameter(
        "within_ratio",
        (Number(at_least=0, at_most=1),),
        Flag(
            "--within-ratio",
            "The share of the penalty that zeroes single columns of a group. Default: 0.",
            "X",
        ),
        methods=GROUP_LASSO,
    ),
    Parameter(
        "hierarchy",
        (bool,),
        Flag("--hierarchy", "Select an interaction only with its main effects."),
        methods=GROUP_LASSO,
    ),
    Parameter(
        "standardize",
        (bool, "group"),
        Flag(
            "--standardize",
            "Penalise each group's fit, so that its coding does not matter.",
            destination="standardize_by",
        ),
        off_flag=Flag("--no-standardize", "Penalise on the raw scale."),
        expected="true, false or 'group'",
        methods=GROUP_LASSO,
    ),
    Parameter(
        "fit_intercept", (bool,), Flag("--no-intercept", "Fit no intercept."), methods=GROUP_LASSO
    ),
    Parameter(
        "n_alphas",
        (_COUNT,),
        Flag("--n-alphas", "The length of the path. Default: 100.", "N"),
        methods=GROUP_LASSO,
    ),
    Parameter(
        "alpha_min_ratio",
        (Number(above=0, below=1),),
        Flag("--alpha-min-ratio", "The last alpha over the first.", "X"),
        takes_none=True,
        methods=GROUP_LASSO,
    ),
    Parameter(
        "tol",
        (_POSITIVE,),
        Flag("--tol", "The relative duality gap, or for gam a step's gain. Default: 1e-4.", "X"),
    ),
    Parameter(
        "max_iter",
        (_COUNT,),
        Flag("--max-iter", "Sweeps for one alpha. Default: 10000.", "N"),
        methods=GROUP_LASSO,
    ),
    # Of divide and conquer
    Parameter(
        "shards",
        (_COUNT, "auto"),
        Flag("--shards", "How many shards vote. Default: auto, which depends on the workers.", "M"),
        argument="n_shards",
        methods=("dc",),
        expected="'auto' or a whole number above 0",
    ),
    Parameter(
        "shuffle",
        (bool,),
        Flag("--no-shuffle", "Make shards of consecutive rows."),
        methods=("dc",),
    ),
    Parameter(
        "criterion",
        ("bic", "aic", "ebic", "cv"),
        Flag(
            "--criterion",
            "How a shard chooses. With --refine, cv aims at prediction. Default: bic.",
        ),
        methods=("dc",),
    ),
    Parameter(
        "vote_threshold",
        (_PROPORTION,),
        Flag("--vote-threshold", "The share of the shards that a group needs. Default: 0.5.", "X"),
        methods=("dc",),
    ),
    Parameter(
        "overlap_vote",
        ("select-and-discard", "select-in-groups"),
        Flag("--overlap-vote", "Where groups overlap, vote on columns (the default) or on groups."),
        methods=("dc",),
    ),
    Parameter(
        "combine",
        ("average", "pooled"),
        Flag("--combine", "Average the shards' refits (the default), or refit on all rows."),
        methods=("dc",),
    ),
    Parameter(
        "refine",
        (bool,),
        Flag("--refine", "Correct the vote in a few rounds on all rows."),
        methods=("dc",),
    ),
    # Of resuming a fit by either method
    Parameter(
        "checkpoint",
        (str,),
        Flag("--checkpoint", "Keep finished work here, and resume from it.", "FOLDER"),
        takes_none=True,
    ),
    # Of the exact fit
    Parameter(
        "alpha",
        (_NOT_NEGATIVE, "bic", "aic", "ebic", "cv", "cv-1se"),
        Flag(
            "--alpha",
            "The penalty's strength, or how to choose it. Default: bic.",
            "X|bic|aic|ebic|cv|cv-1se",
        ),
        methods=("exact",),
        expected="'bic', 'aic', 'ebic', 'cv', 'cv-1se' or a number of at least 0",
    ),
    Parameter(
        "folds",
        (Number(whole=True, at_least=2),),
        Flag("--folds", "The folds of --alpha cv. Default: 5.", "K"),
        argument="n_folds",
        methods=("exact",),
    ),
    Parameter(
        "l1_ratio",
        (_PROPORTION,),
        Flag("--l1-ratio", "Below 1, add a ridge term. Default: 1.", "X"),
        methods=("exact",),
    ),
    # Of the additive model
    Parameter(
        "interactions",
        (Number(whole=True, at_least=0), "auto", list),
        Flag(
            "--interactions",
            "The most to keep, or one to fit (repeatable). Default: auto, all that help.",
            "auto|N|A:B",
        ),
        methods=("gam",),
        expected="'auto', a whole number of at least 0, or a list such as ['age:power']",
    ),
    Parameter(
        "max_order",
        (Number(whole=True, at_least=2, at_most=3),),
        Flag("--max-order", "3 also seeks interactions of three columns. Default: 2.", "2|3"),
        methods=("gam",),
    ),
    # In Python, the estimator's class stands for the method.
    Parameter(
        "method",
        METHODS,
        Flag(
            "--method",
            "The group lasso by divide and conquer (the default) or on all rows (that for "
            "poisson); or gam, an additive model that learns curves and finds interactions.",
        ),
        checked_in_python=False,
    ),
    # Python takes more for these: group labels of any type, and random generators.
    Parameter(
        "group_weights",
        (_NOT_NEGATIVE, ByGroup(_NOT_NEGATIVE)),
        Flag(
            "--group-weight",
            "The penalty's weight for all groups, or for one (repeatable); 0 for no penalty. "
            "Default: the square root of the group's size.",
            "[GROUP=]W",
        ),
        expected="a number of at least 0, or such a number for each group named",
        checked_in_python=False,
        methods=GROUP_LASSO,
    ),
    Parameter(
        "positive",
        (bool, list),
        Flag(
            "--positive",
            "No negative coefficient: in any group, or in this one (repeatable).",
            "[GROUP]",
        ),
        expected="true, false or a list of groups",
        checked_in_python=False,
        methods=GROUP_LASSO,
    ),
    Parameter(
        "seed",
        (Number(whole=True, at_least=0, below=2**32),),
        Flag("--seed", "Of the random shards or folds. Default: 0.", "N"),
        argument="random_state",
        checked_in_python=False,
    ),
)
PARAMETERS = {parameter.key: parameter for parameter in _ROWS}
