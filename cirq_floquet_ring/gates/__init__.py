"""PhasedSqrtISwap, the native gates and their spellings, and the timing of moments."""
