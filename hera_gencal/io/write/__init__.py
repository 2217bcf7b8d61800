"""Outputs: gains, visibilities and tables. `atomic` makes them appear whole or not at all."""
