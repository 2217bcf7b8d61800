"""The `hera-gencal` command."""
