"""Reading a group's past back: its states, its archive, and where its units live."""
