"""What a user states: grid, phases, laws, walls, formulas and shapes."""
