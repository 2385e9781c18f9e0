"""The readings frame, and the rules for its values, times and order that every input shares."""
