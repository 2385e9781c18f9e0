"""From RULs to decisions: when to replace each unit, and how many spares that takes."""
