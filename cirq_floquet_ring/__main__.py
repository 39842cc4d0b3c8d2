"""`python -m cirq_floquet_ring` is the `floquet-ring` command."""

import sys

from cirq_floquet_ring.cli import main

if __name__ == "__main__":
    sys.exit(main())
