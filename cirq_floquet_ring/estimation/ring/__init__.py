"""The levels, crossings and flux of a ring, from its signals and lines."""
