"""Running on a Qiskit backend. Only `sampler` and `backend` can be imported without Qiskit."""
