"""The interface: where it is, how it moves, and how its level set is kept in shape."""
