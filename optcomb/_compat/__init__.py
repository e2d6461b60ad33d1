"""What keeps the pickles of earlier releases readable."""
