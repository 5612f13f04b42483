"""The semi-Lagrangian stage: departure points, and u there."""
