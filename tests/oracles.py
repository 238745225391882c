"""Small problems, and checks in plain NumPy that share no code with the package."""

import dask
import numpy as np

MEANS = {
    "gaussian": lambda eta: eta,
    "binomial": lambda eta: 1 / (1 + np.exp(-eta)),
    "poisson": np.exp,
}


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
    else:
        y = rng.poisson(np.exp(0.4 * eta))
    return Z * rng.uniform(0.5, 5, p) + rng.normal(size=p), y, np.repeat(np.arange(n_groups), 3)


def members_of(labels):
    return {label: np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())}


def least_squares(X, y):
    """The intercept, then the coefficients."""
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]), y)[0]


def parameters(model):
    return np.append(model.intercept_, model.coef_)


def optimality_violation(
    X, y, labels, alpha, intercept, coef, *, family="gaussian", sample_weight=None, offset=0.0,
    group_weights=None, l1_ratio=1.0, standardize=True, fit_intercept=True,
):  # fmt: skip
    """The largest breach of the subgradient conditions, as a share of ``alpha``."""
    weight = np.ones(len(y)) if sample_weight is None else sample_weight
    weight = weight / weight.sum()
    residual = weight * (y - MEANS[family](intercept + X @ coef + offset))
    centred = X - weight @ X
    scale = np.sqrt(weight @ centred**2) if standardize else np.ones(X.shape[1])
    scale = np.where(scale > 1e-12, scale, 1.0)
    gradient = residual @ (centred if fit_intercept else X) / scale
    breaches = [abs(residual.sum()) if fit_intercept else abs(intercept)]
    for label, columns in members_of(labels).items():
        strength = alpha * (group_weights or {}).get(label, np.sqrt(len(columns)))
        own = (coef * scale)[columns]
        net = gradient[columns] - (1 - l1_ratio) * strength * own
        if own.any():
            breaches.append(np.linalg.norm(net - l1_ratio * strength * own / np.linalg.norm(own)))
        else:
            breaches.append(np.linalg.norm(net) - l1_ratio * strength)
    return max(breaches) / alpha


def worst_on_path(path, X, y, labels, **settings):
    steps = zip(path.alpha.values, path.intercept.values, path.coef.values, strict=True)
    return max(optimality_violation(X, y, labels, *step, **settings) for step in steps)


def expanded(rows, dtype=float):
    """The X of the package's own rows, as one NumPy array."""
    chunks = [rows.X] if rows.in_memory else dask.compute(*rows.X.to_delayed().ravel())
    return np.vstack([chunk.toarray(dtype) for chunk in chunks])
