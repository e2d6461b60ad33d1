"""Tables of forecasts: reading files and frames, calendars, and the rows a model is fitted on."""
