"""One-off commands on a running group: publish, event, rebuild, import, explain."""
