"""SubspaceSimulator: compiling moments, evolving clusters of qubits, and sampling them."""
