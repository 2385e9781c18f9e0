"""Alert rules, their checks, and the events that they raise."""
