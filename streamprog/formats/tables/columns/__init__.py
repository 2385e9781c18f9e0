"""Finding what each column of a grid means, and reading it as that."""
