"""What the fit of a chain says about its gates.

It measures each link's theta, and each site's potential up to a common shift. A potential is
nu_j = gamma_{j-1} + gamma_j + zeta_{j-1} - zeta_j, so neither zeta nor gamma is measured alone.
"""

import math
from collections.abc import Sequence

import numpy as np

from cirq_floquet_ring.estimation.statistics.goodness import Measured
from cirq_floquet_ring.gates import pairs
from cirq_floquet_ring.gates.known import UNMEASURED, KnownGate
from cirq_floquet_ring.gates.phased_sqrt_iswap import angles_of, from_angles
from cirq_floquet_ring.gates.table import GateTable, UncalibratedPairError
from cirq_floquet_ring.theory import cycle


def chain_gates(
    applied: Sequence[KnownGate], older: GateTable, swap_angles: Measured, potentials: np.ndarray
) -> list[KnownGate]:
    """Returns an entry for each link, on its sorted pair.

    Each starts from an earlier measurement of the pair, if there is one. Its theta becomes the
    chain's, and its zeta moves as far as it takes to give the chain's potentials.

    Args:
        applied: The gates that the run was compensated for, along the chain.
        older: Other measurements of these pairs.
        swap_angles: As fitted.
        potentials: As fitted, which is what the compensation left.
    """
    earlier = [_earlier(j, applied, older) for j in range(len(applied))]
    missing = potentials + _potentials_of(applied) - _potentials_of(earlier)
    missing = cycle.unwrap(missing, potentials + missing[0] - potentials[0])
    # A link that nothing else has measured may have any gamma. Those are chosen so that the
    # measured zetas move least.
    is_measured = np.array([entry.fit is not None for entry in earlier])
    sites = np.eye(len(applied), len(missing))
    of_gammas = (sites + np.roll(sites, 1, axis=1)).T * ~is_measured
    gammas = np.linalg.lstsq(_zetas_for(of_gammas)[is_measured], _zetas_for(missing)[is_measured])[
        0
    ]
    shifts = _zetas_for(missing - of_gammas @ gammas).tolist()
    return [
        entry._replace(
            actual=from_angles(
                [theta, *angles_of(entry.actual)[1:] + np.array([shift, 0, gamma, 0])]
            ),
            # The shift may as well belong to the gammas.
            stderr=entry.stderr._replace(
                theta=float(stderr), zeta=math.hypot(entry.stderr.zeta, shift)
            ),
            covariance=None,
            layer=0,
            neighbors=frozenset(),
        ).along(*pairs.sorted_pair(entry.pair))
        for entry, theta, stderr, shift, gamma in zip(earlier, *swap_angles, shifts, gammas)
    ]


def _zetas_for(potentials: np.ndarray) -> np.ndarray:
    """The zetas that give these potentials, along the first axis, up to a common shift."""
    return np.cumsum(potentials.mean(axis=0) - potentials, axis=0)[:-1]


def _earlier(j: int, applied: Sequence[KnownGate], older: GateTable) -> KnownGate:
    link = applied[j]
    if link.fit:
        return link
    layer = frozenset(pairs.sorted_pair(other.pair) for other in applied[j % 2 :: 2])
    try:
        if (entry := older.entry(link.pair, link.asked, [layer])).fit:
            return entry.along(*link.pair)
    except UncalibratedPairError:
        pass
    return KnownGate(link.pair, link.asked, link.actual, UNMEASURED)


def _potentials_of(links: Sequence[KnownGate]) -> np.ndarray:
    theta, zeta, _, gamma, _ = np.transpose([angles_of(link.actual) for link in links])
    return cycle.gauge_invariants(theta, zeta=zeta, gamma=gamma, closed=False).potentials
