"""Output, checkpoints and pictures, from plain data: arrays by name, and a record."""
