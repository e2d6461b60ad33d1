"""Results as terminal tables, plots, HTML pages and workbooks."""
