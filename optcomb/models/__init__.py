"""A file or a folder per method: its options, algebra, forecast and report."""
