"""Small problems, and checks in plain NumPy that share no code with the package."""

import dask
import numpy as np

MEANS = {
    "gaussian": lambda eta: eta,
    "binomial": lambda eta: 1 / (1 + np.exp(-eta)),
    "poisson": np.exp,
}
# Kinds of response whose family has another name.
LIKE = {"shares": "binomial", "responses": "gaussian"}


def problem(n=400, n_groups=8, family="gaussian", seed=0, correlation=0.3, signal=1.0):
    """Groups of three columns on unlike scales. Groups 0 and 2 matter."""
    rng = np.random.default_rng(seed)
    p = 3 * n_groups
    Z = np.sqrt(1 - correlation) * rng.normal(size=(n, p)) + np.sqrt(correlation) * rng.normal(
        size=(n, 1)
    )
    eta = signal * Z[:, [0, 1, 2, 6, 7, 8]] @ [1.0, -0.8, 0.6, -0.7, 0.9, -0.5]
    if family == "gaussian":
        y = 2 + eta + rng.normal(size=n)
    elif family == "binomial":
        y = (rng.random(n) < MEANS[family](eta - 0.5)).astype(int)
    elif family == "poisson":
        y = rng.poisson(np.exp(0.4 * eta))
    else:
        y = draw(family, eta, signal * Z[:, [0, 1, 6, 8]] @ [-0.6, 0.7, 0.8, 0.5], rng)
    return Z * rng.uniform(0.5, 5, p) + rng.normal(size=p), y, np.repeat(np.arange(n_groups), 3)


def draw(family, eta, other, rng):
    """A response for a linear predictor. ``other`` is a second one, for several outputs."""
    n, mean = len(eta), np.exp(0.4 * eta)
    if family == "gamma":
        return 100 * mean * rng.gamma(2, 1 / 2, n)
    if family == "tweedie":  # A Poisson number of exponential claims has the power 1.5.
        return 100 * rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean))
    if family == "negative_binomial":
        return rng.poisson(3 * mean * rng.gamma(2, 1 / 2, n))
    if family == "shares":
        return rng.binomial(5, MEANS["binomial"](0.5 * eta)) / 5
    if family == "cox":  # Whole days, so that times are tied.
        ends, leaves = rng.exponential(30 * np.exp(-0.6 * eta)), rng.exponential(60, n)
        return np.column_stack([np.ceil(np.minimum(ends, leaves)), ends < leaves])
    scores = np.column_stack([eta, other, np.zeros(n)])
    if family == "responses":
        return scores + rng.normal(size=(n, 3)) + [1, 2, 3]
    return np.where(
        np.arange(n) < 6, np.arange(n) % 3, (scores + rng.gumbel(size=(n, 3))).argmax(1)
    )


def cox_terms(y, eta, weight, ties="efron", strata=None):
    """Minus the log partial likelihood, and minus its gradient in eta, one event at a time."""
    (time, event), risk = y.T, weight * np.exp(eta - eta.max())
    strata = np.zeros(len(eta)) if strata is None else strata
    ended = (event > 0) & (weight > 0)
    loss, residual = -(weight * ended) @ (eta - eta.max()), weight * ended
    for stratum, moment in set(zip(strata[ended], time[ended], strict=True)):
        at_risk = (strata == stratum) & (time >= moment)
        tied = at_risk & ended & (time == moment)
        for k in range(tied.sum()):
            shares = risk * (at_risk - tied * (ties == "efron") * k / tied.sum())
            loss += weight[tied].mean() * np.log(shares.sum())
            residual = residual - weight[tied].mean() * shares / shares.sum()
    return loss, residual


def residuals(family, y, eta, weight, power=1.5, theta=None, ties="efron", strata=None):
    """Minus the gradient of the weighted loss in eta, with a column for each output."""
    if family == "cox":
        return cox_terms(y, eta[:, 0], weight, ties, strata)[1][:, None]
    if family == "multinomial":
        odds = np.exp(eta - eta.max(axis=1, keepdims=True))
        found = (y[:, None] == np.unique(y)) - odds / odds.sum(axis=1, keepdims=True)
        return weight[:, None] * found
    mean = MEANS.get(LIKE.get(family, family), np.exp)(eta)
    found = weight[:, None] * (y.reshape(len(y), -1) - mean)
    if family == "negative_binomial":
        return found * theta / (theta + mean)
    return found * mean ** (1 - {"gamma": 2, "tweedie": power}.get(family, 1))


def members_of(labels):
    return {label: np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())}


def least_squares(X, y):
    """The intercept, then the coefficients."""
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]), y)[0]


def parameters(model):
    return np.append(model.intercept_, model.coef_)


def optimality_violation(
    X, y, labels, alpha, intercept, coef, *, family="gaussian", sample_weight=None, offset=0.0,
    group_weights=None, l1_ratio=1.0, standardize=True, fit_intercept=True, **options,
):  # fmt: skip
    """The largest breach of the subgradient conditions, as a share of ``alpha``."""
    weight = np.ones(len(y)) if sample_weight is None else sample_weight
    weight = weight / weight.sum()
    coef = np.atleast_2d(coef)
    eta = intercept + X @ coef.T + np.reshape(offset, (-1, 1))
    residual = residuals(family, y, eta, weight, **options).T
    centred = X - weight @ X
    scale = np.sqrt(weight @ centred**2) if standardize else np.ones(X.shape[1])
    scale = np.where(scale > 1e-12, scale, 1.0)
    gradient = residual @ (centred if fit_intercept else X) / scale
    breaches = [np.abs(residual.sum(axis=1) if fit_intercept else intercept).max()]
    for label, columns in members_of(labels).items():
        strength = alpha * (group_weights or {}).get(label, np.sqrt(len(columns)))
        members = (coef * scale)[:, columns]
        net = gradient[:, columns] - (1 - l1_ratio) * strength * members
        if members.any():
            breaches.append(
                np.linalg.norm(net - l1_ratio * strength * members / np.linalg.norm(members))
            )
        else:
            breaches.append(np.linalg.norm(net) - l1_ratio * strength)
    return max(breaches) / alpha


def worst_on_path(path, X, y, labels, **settings):
    settings |= {name: path.attrs[name] for name in ("theta",) if name in path.attrs}
    steps = zip(path.alpha.values, path.intercept.values, path.coef.values, strict=True)
    return max(optimality_violation(X, y, labels, *step, **settings) for step in steps)


def expanded(rows, dtype=float):
    """The X of the package's own rows, as one NumPy array."""
    chunks = [rows.X] if rows.in_memory else dask.compute(*rows.X.to_delayed().ravel())
    return np.vstack([chunk.toarray(dtype) for chunk in chunks])


def sandwich(X, scores, curvatures, units=None):
    """The CR2 covariance from its definition, given each row's derivatives in its predictor."""
    roots = np.sqrt(np.asarray(curvatures, float))
    Z, residuals = X * roots[:, None], np.asarray(scores, float) / roots
    bread, units = np.linalg.inv(Z.T @ Z), np.arange(len(X)) if units is None else np.asarray(units)
    influences = []
    for unit in np.unique(units):
        rows = units == unit
        kept, axes = np.linalg.eigh(np.eye(rows.sum()) - Z[rows] @ bread @ Z[rows].T)
        influences.append(bread @ Z[rows].T @ (axes / np.sqrt(kept)) @ axes.T @ residuals[rows])
    return np.transpose(influences) @ influences
