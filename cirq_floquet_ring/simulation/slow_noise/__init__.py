"""Detunings that change between shots and circuits, and the average over them."""
