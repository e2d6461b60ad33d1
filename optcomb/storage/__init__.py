"""Model files, saved results and exported models."""
