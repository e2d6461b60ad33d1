"""A saved result carried on over newer values, with nothing fitted again."""

from dataclasses import replace

import numpy as np

from optcomb.core.errors import InputError
from optcomb.core.messages import Message, option
from optcomb.models.base.series_method import carried_on, past_of
from optcomb.models.codes import SeriesCode
from optcomb.models.holt_winters.fitted import Average, measure_on
from optcomb.models.holt_winters.recursion import require_positive
from optcomb.models.holt_winters.saved import HoltWintersDetails, forms_of, observed_values, restored, with_fit
from optcomb.results.result import Result
from optcomb.tables.losses import Loss
from optcomb.tables.series import joined, series_warnings
from optcomb.tables.table import Table


def applied(saved: Result, table: Table) -> Result:
    """The recursion runs again from the saved start, so a value that was revised or came late counts too."""
    past, forms, options = observed_values(saved), forms_of(saved), saved.specification
    labels = saved.details["series"]["time"]
    whole = joined(replace(past_of(saved, past), labels=labels), table)
    # The start belongs to the first value that the fit saw, so nothing before that can be used.
    skipped, period = int(np.argmax(~np.isnan(past))), saved.details["period"]
    series, notes, warnings = whole.series.tail_from(whole.earlier), whole.notes, whole.warnings
    if not (~np.isnan(series.values[skipped + period :])).any():
        raise InputError(
            f"The saved model starts after {labels[skipped + period - 1]}, and the table has no later value. Give "
            "newer values, or solve again on these."
        )
    if (~np.isnan(whole.series.values[: whole.earlier + skipped])).any():
        notes.append(
            Message(
                SeriesCode.BEFORE_SAVED_START,
                "Left out the values before {start}, where the saved model starts.",
                start=series.time.label(skipped),
            )
        )
        series = replace(series, values=np.where(np.arange(len(series.values)) < skipped, np.nan, series.values))
    others = [one for one in forms if one["form"]["seasonal"] != "multiplicative"]
    if not others:
        remedy = Message(
            SeriesCode.NOT_POSITIVE,
            "Solve again with {additive} or {auto}",
            additive=option("model.seasonal", "additive"),
            auto=option("model.seasonal", "auto"),
        )
        require_positive(series, remedy)
    elif len(others) < len(forms) and (series.values <= 0).any():
        warnings.append(
            Message(
                SeriesCode.MULTIPLICATIVE_LEFT_OUT,
                "A value is zero or less, so the multiplicative forms were left out of the average.",
            )
        )
        total = sum(one["weight"] for one in others)
        forms = [{**one, "weight": one["weight"] / total} for one in others]
    average = Average([restored(one, series.values, skipped) for one in forms], [one["weight"] for one in forms])
    details = {key: value for key, value in saved.details.items() if key not in HoltWintersDetails.__annotations__}
    warnings = [*series_warnings(table, period), *warnings]
    result = carried_on(saved, table, series, notes, warnings).with_(details=details)
    measure = measure_on(Loss(options["loss"], options["over"], options["under"]), series, options.get("period"))
    return with_fit(result, series, average, measure, len(saved.forecast), saved.details.get("seed", 0))
