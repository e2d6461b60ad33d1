"""Errors, messages, options and other small tools. Nothing here imports another part of optcomb."""
