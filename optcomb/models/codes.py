"""What a message about one series' model is about. The values are saved with results, and never change."""

from enum import StrEnum, auto


class SeriesCode(StrEnum):
    # Holt-Winters
    BEFORE_SAVED_START = auto()
    BEST_GRID_POINT = auto()
    DIVERGES = auto()
    GAMMA_ARBITRARY = auto()
    NO_SEASON_TRIED = auto()
    PERIOD_FROM_CALENDAR = auto()
    FEWER_THAN_TWO_CYCLES = auto()
    LATE_START = auto()
    LOCAL_OPTIMUM = auto()
    MULTIPLICATIVE_LEFT_OUT = auto()
    NOT_POSITIVE = auto()
    NO_CYCLE_IN_TIMES = auto()
    PATHS_DRIFT = auto()
    SEASON_UNOBSERVED = auto()
    START_FITS_EVERY_VALUE = auto()
    TOO_SHORT_FOR_PERIOD = auto()
    # The moving average
    EDITS_IGNORED = auto()
    LARGE_THRESHOLD = auto()
    WINDOWS_LEFT_OUT = auto()
    GAP_IN_LAST_WINDOW = auto()
    NO_SAVED_COVARIANCE = auto()
    TOO_SHORT_FOR_LAGS = auto()
    TOO_SHORT_TO_CHOOSE_LAGS = auto()
    # Harmonics
    HARMONICS_OUT_OF_RANGE = auto()
