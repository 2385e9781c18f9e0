"""The TOML files that users write: consumer configs and specs."""
