"""Wear with a lasting part, and a part that builds up between services."""
