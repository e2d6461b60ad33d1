"""One purchase for many series, on arrays: each series' weights under it, its cost, and the search for the best."""
