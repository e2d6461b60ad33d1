"""method = "auto": leave the plain mean only as far as validation inside the training rows justifies."""

from optcomb.models.auto.model import Auto

__all__ = ["Auto"]
