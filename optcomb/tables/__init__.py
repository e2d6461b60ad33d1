"""The Table, its samples and its calendars."""
