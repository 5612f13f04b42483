"""The ways in which the interface moves."""
