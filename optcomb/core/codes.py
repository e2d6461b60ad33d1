"""What a warning, a note or an error about a fit is about. The values are saved with results, and never change."""

from enum import StrEnum, auto


class Code(StrEnum):
    # Options
    INVALID_OPTION = auto()
    MISSING_OPTION = auto()
    UNKNOWN_KEY = auto()
    CANNOT_COMBINE = auto()
    UNKNOWN_FORECAST = auto()
    UNKNOWN_NAME = auto()
    NOTHING_TO_SWEEP = auto()
    WRONG_METHOD = auto()

    # Rows to fit on
    MANY_SERIES = auto()
    NO_SERIES_COLUMN = auto()
    NO_FORECASTS = auto()
    NO_ACTUALS = auto()
    NO_HORIZONS = auto()
    NEEDS_ACTUALS = auto()
    TOO_RAGGED = auto()
    TOO_FEW_ROWS = auto()
    HOLDOUT_TOO_LONG = auto()
    LOSS_UNDEFINED = auto()
    EMPTY_COLUMNS = auto()
    FILLED_VALUES = auto()
    DROPPED_ROWS = auto()
    FEW_ROWS = auto()
    THIN_SEASONS = auto()
    MASE_SCALE = auto()

    # Weights
    BIASED = auto()
    DUPLICATE_COLUMNS = auto()
    CANCELLING_WEIGHTS = auto()
    NOT_UNIQUE = auto()
    NO_WEIGHTS = auto()
    HORIZON_NOT_FITTED = auto()
    NEGATIVE_CORRELATION = auto()
    CONSTANT_FORECAST = auto()
    NO_CORRELATION = auto()
    IN_SAMPLE = auto()
    POOLED = auto()
    NOT_PROVED = auto()
    TIME_LIMIT = auto()

    # Forecasts
    FORECAST_MISSING = auto()
    NO_FORECAST = auto()
    FALLBACK = auto()
    FALLBACK_AT_HORIZON = auto()
    NO_QUANTILES_TO_PREDICT = auto()
    EMPTY_ROWS_NOT_COMBINED = auto()
    TIMES_ASSUMED = auto()
    HORIZONS_ASSUMED = auto()
    TOO_FEW_FOR_INTERVAL = auto()
    TOO_FEW_KNOWN_FOR_INTERVAL = auto()
    NO_REFIT_FOR_INTERVAL = auto()
    QUANTILES_TOO_NARROW = auto()

    # Purchases
    PRICES_PER_SERIES = auto()
    PRICES_PER_HORIZON = auto()
    FILLED_FROM_PRICED = auto()
    SERIES_LEFT_OUT = auto()
    NOTHING_TO_VALIDATE = auto()
    VALUES_FROM_COLUMN = auto()
    VALUE_MISSING = auto()
    SOURCE_IGNORED = auto()
    SAVING_IN_SAMPLE = auto()
    NO_SAVING = auto()
    OVER_BUDGET = auto()
    RULES_CONFLICT = auto()
    TOO_MANY_PURCHASES = auto()
    NO_ALGEBRA = auto()

    # Updates
    ROWS_LEARNT = auto()
    ROWS_PASSED_OVER = auto()
    NEW_ORIGINS_PASSED_OVER = auto()
    LATE_ACTUALS = auto()
    NEW_FORECAST = auto()
    NOT_UPDATED = auto()
    NEW_SERIES = auto()
    NO_NEWER_ROWS = auto()

    # Long runs and studies
    MORE_WARNINGS = auto()
    NOT_BACKTESTED = auto()
    NOTHING_TO_RESUME = auto()
    CHECKPOINT_CHANGED = auto()
    CHECKPOINT_OF_OTHER_RELEASE = auto()
    CHECKPOINT_DAMAGED = auto()
    WORKER_LOST = auto()
    NO_SLIDERS = auto()
