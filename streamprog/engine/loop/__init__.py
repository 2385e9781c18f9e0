"""The compiled loop that applies readings and events to units' rows."""
