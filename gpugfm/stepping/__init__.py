"""One step in time: its stages, its length, and the conservation that follows it."""
