"""Cutting a sequence of effects into a few runs, by dynamic programming (Fisher, 1958)."""

from __future__ import annotations

import numpy as np


def best_runs(
    effects: np.ndarray,
    curvature: np.ndarray,
    shares: np.ndarray,
    cost_of_cut: np.ndarray,
    most_runs: int,
    least_share: float,
) -> np.ndarray:
    """Choose the runs that minimise the squared error of their means plus the cost of the cuts.

    Parameters
    ----------
    effects : ndarray of shape (n_cells, n_coordinates)
    curvature : ndarray of shape (n_cells,)
        The weight of each cell's squared error.
    shares : ndarray of shape (n_cells,)
        Each run must hold at least ``least_share`` of these, and some.
    cost_of_cut : ndarray of shape (n_cells - 1,)
        What it costs to start a run at the second cell, the third, and so on.

    Returns
    -------
    ndarray of shape (n_cells,)
        Each cell's run, counting from 0. If no cut is allowed, all cells form one run.
    """
    n_cells = len(effects)
    centred = effects - np.average(effects, axis=0, weights=curvature + 1e-300)
    weight, share, sums = (
        np.cumsum(np.insert(values, 0, 0.0, axis=0), axis=0)
        for values in (curvature, shares, centred * curvature[:, None])
    )
    # gain[a, b] is by how much the mean of the cells from a to below b lowers the squared error.
    products = sums @ sums.T
    squares = products.diagonal() + products.diagonal()[:, None] - 2 * products
    of_run, share_of_run = weight - weight[:, None], share - share[:, None]
    is_allowed = (share_of_run >= least_share * (1 - 1e-12)) & (share_of_run > 0)
    gain = squares / np.maximum(of_run, 1e-12 * weight[-1] + 1e-300)
    gain = np.where(is_allowed, gain, -np.inf) - np.r_[0.0, cost_of_cut, 0.0][:, None]

    # best[k][b] is the greatest gain of k + 1 runs that end below b, the last from starts[k][b].
    best, starts = [gain[0]], [np.zeros(n_cells + 1, int)]
    for _ in range(1, min(most_runs, n_cells)):
        totals = best[-1][:, None] + gain
        best.append(totals.max(axis=0))
        starts.append(totals.argmax(axis=0))
    runs, end = np.zeros(n_cells, int), n_cells
    for run in range(int(np.argmax([of_runs[-1] for of_runs in best])), 0, -1):
        runs[starts[run][end] : end] = run
        end = starts[run][end]
    return runs
