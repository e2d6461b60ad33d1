"""Fit the cells of a batch. Every weight that optcomb gives comes from here."""

from dataclasses import replace
from typing import Any

import numpy as np

from optcomb.core.errors import InputError, counted
from optcomb.fitting.debiasing import add_safety_stock
from optcomb.models.base.combination import WeightEstimator
from optcomb.models.base.estimator import Context, no_weights
from optcomb.results.fits import Fits
from optcomb.tables.batch import Batch

_NOT_FINITE = "The weights cannot be computed, as the numbers are too large or too small. Use other units."


def fit_cells(estimator: WeightEstimator[Any], batch: Batch, context: Context) -> Fits:
    """With `shrink` and `pooling`, and before the guarded intercept of `debias`.

    A cell that cannot be fitted has its reason in `errors`.
    """
    fits = own_fits(estimator, batch, context)
    if context.pool is not None:
        context.pool.lean(batch, fits)
    return fits


def own_fits(estimator: WeightEstimator[Any], batch: Batch, context: Context) -> Fits:
    """Each cell from its own rows."""
    unfit = batch.unfit_cells(estimator.needs, estimator.criterion if context.weights_only else estimator.loss)
    sound = batch.without(unfit)
    if estimator.spec.seasons:
        context = replace(context, repeated=True)
    fits = estimator.fit(sound, context) if len(sound.cells) else Fits.of(batch)
    is_open = fits.open
    for cell, error in unfit.items():
        if is_open[cell]:  # Otherwise a shared purchase has lent it the pooled weights.
            fits.refuse(cell, error)
    for cell in sound.only(fits.open).cells.tolist():
        fits.refuse(cell, InputError(_NOT_FINITE))
    if share := estimator.spec.shrink:
        equal = batch.columns / np.maximum(batch.columns.sum(axis=1, keepdims=True), 1)
        fits.move((1 - share) * fits.weights + share * equal, (1 - share) * fits.intercepts)
    if estimator.spec.debias and estimator.loss.is_asymmetric and (share or not estimator.has_intercept):
        add_safety_stock(estimator, sound, fits)
    return fits


def why_unsolved(method: str, batch: Batch, fits: Fits, cell: int) -> Exception:
    """For a fit that has no result of its own to hold its status."""
    return fits.errors.get(cell) or no_weights(method, fits[cell].outcome, f" on {counted(batch.sizes[cell], 'row')}")
