"""Circuit transformers: lowering, Z compensation and swap-angle synthesis."""
