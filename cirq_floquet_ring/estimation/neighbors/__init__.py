"""The phases of qubits and pairs, and how they depend on the states of their neighbors."""
