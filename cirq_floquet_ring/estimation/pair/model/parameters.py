"""The parameters of the pair model by name, and the coordinates in which the gate is fitted."""

import math
from collections.abc import Mapping

import numpy as np

from cirq_floquet_ring.estimation.pair.design import PairDesign
from cirq_floquet_ring.estimation.statistics.likelihood import Parameters
from cirq_floquet_ring.theory import cycle

ANGLES = ("theta", "zeta", "chi", "gamma", "phi")
THETA, ZETA, CHI, GAMMA, PHI = range(5)

_ANY, _RATE = (-np.inf, np.inf), (0.002, 0.1, 0, 3)
# (centre, width, lower, upper) of each weak prior. A name that ends in _ stands for one of each
# qubit. Rates and variances are per gate.
_PRIORS: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(ANGLES, (0, 3, *_ANY)),
    "decay_": _RATE,
    "heating_": _RATE,
    "dephasing_": _RATE,
    "depolarizing": _RATE,
    "false_one_": (0.02, 0.3, 0, 1),
    "false_zero_": (0.02, 0.3, 0, 1),
    "over_rotation_": (0, 0.1, -1, 1),
    "impurity_": (0.001, 0.1, 0, 1),
    # The phase of the last pulse, and of b's first one, against that of a's first one.
    "frame_": (0, 0.3, *_ANY),
    "first_frame": (0, 0.3, *_ANY),
    # How far a detuned pi pulse leaves |1> toward the pulse's own axis.
    "tilt_": (0, 0.1, -1, 1),
    # Of the detuning from shot to shot, which T2* describes.
    "variance_": (0, 0.002, 0, 0.03),
    # The echo's pi pulses may be calibrated apart from the other pulses.
    "echo_over_rotation_": (0, 0.03, -0.5, 0.5),
    "echo_detuning_": (0, 0.1, -2, 2),
    "echo_duration": (25 / 32, 1, 0, 10),
    "echo_depolarizing": (0.0005, 0.01, 0, 1),
    # What the echo leaves of the variance of the difference in detuning.
    "echo_variance": (0, 0.0002, 0, 0.003),
    # How far chi moves with each gate, and whether (1) or not (0) it moves with each Z too.
    "slip": (0, 3, *_ANY),
    "virtual_z": (0, 0, 0, 1),
}
_ROWS = {
    name + side: prior
    for name, prior in _PRIORS.items()
    for side in ("ab" if name.endswith("_") else [""])
}
NAMES = tuple(_ROWS)
# Nearer than this to a multiple of pi / 2, errors in theta could reach the pole.
_NEAR_POLE = 0.3


def where(*prefixes: str) -> list[int]:
    """The positions of all parameters whose names start so."""
    return [i for prefix in prefixes for i, name in enumerate(NAMES) if name.startswith(prefix)]


GATE = slice(0, 5)
DECAY, HEATING, DEPHASING = where("decay"), where("heating"), where("dephasing")
FALSE_ONE, FALSE_ZERO = where("false_one"), where("false_zero")
OVER_ROTATION, IMPURITY = where("over_rotation"), where("impurity")
FRAME, TILT, VARIANCE = where("frame"), where("tilt"), where("variance")
ECHO_OVER_ROTATION, ECHO_DETUNING = where("echo_over_rotation"), where("echo_detuning")
DEPOLARIZING, FIRST_FRAME, SLIP, VIRTUAL_Z = where("depolarizing", "first", "slip", "virtual")
ECHO_DURATION, ECHO_DEPOLARIZING, ECHO_VARIANCE = where("echo_dur", "echo_depol", "echo_var")


def by_name(values: np.ndarray) -> dict[str, float]:
    """How parameters are stored."""
    return dict(zip(NAMES, values.tolist(), strict=True))


def vector(named: Mapping[str, float]) -> np.ndarray:
    """The inverse of `by_name`. A fault that an older fit did not have is zero."""
    return np.array([named.get(name, 0.0) for name in NAMES])


def is_unresponsive(values: np.ndarray) -> np.ndarray:
    """For each qubit, whether it decays within a few gates, or its pulses are far off."""
    return (values[DECAY] + values[DEPHASING] > 0.3) | (np.abs(values[OVER_ROTATION]) > 0.5)


class Chart:
    """The five coordinates of a gate near an ideal one.

    They are its angles, except near a pole: at theta = 0 chi has no meaning, and at pi / 2 zeta
    has none. There theta - pole and that phase are polar coordinates, and the two parameters
    with their names hold the Cartesian ones.

    Attributes:
        polar: The position of that phase, or None far from the poles.
    """

    def __init__(self, ideal: tuple[float, ...]) -> None:
        self.ideal = np.array(ideal)
        quarter_turns = round(ideal[THETA] / (math.pi / 2))
        self.pole = quarter_turns * math.pi / 2
        is_near = abs(ideal[THETA] - self.pole) < _NEAR_POLE
        self.polar = (ZETA if quarter_turns % 2 else CHI) if is_near else None

    def coordinates(self, angles: np.ndarray) -> np.ndarray:
        values = np.array(angles, dtype=float)
        if self.polar is not None:
            point = (angles[THETA] - self.pole) * np.exp(1j * angles[self.polar])
            values[[THETA, self.polar]] = point.real, point.imag
        return values

    def angles(self, values: np.ndarray) -> np.ndarray:
        """(theta, zeta, chi, gamma, phi) from parameters, along the last axis."""
        angles = values[..., GATE].copy()
        if self.polar is not None:
            point = values[..., THETA] + 1j * values[..., self.polar]
            angles[..., THETA], angles[..., self.polar] = self.pole + np.abs(point), np.angle(point)
        return angles

    def nearest_angles(self, values: np.ndarray) -> np.ndarray:
        """Of all angles with this matrix, those nearest to the ideal ones."""
        return cycle.wrap(cycle.nearest_branch(self.angles(values), self.ideal))

    def theta_sign(self, values: np.ndarray) -> float:
        """-1 if theta of `nearest_angles` falls where that of `angles` rises."""
        both = self.nearest_angles(values)[THETA], self.angles(values)[THETA]
        return -1.0 if math.sin(2 * both[0]) * math.sin(2 * both[1]) < 0 else 1.0

    def tangents(self, values: np.ndarray) -> np.ndarray:
        """Row k is the derivative of the five coordinates by angle k of `angles`."""
        tangents = np.eye(5)
        if self.polar is not None:
            plane, phase = [THETA, self.polar], self.angles(values)[self.polar]
            x, y = values[plane]
            tangents[np.ix_(plane, plane)] = [[math.cos(phase), math.sin(phase)], [-y, x]]
        return tangents


def priors(design: PairDesign) -> Parameters:
    """Those of a first fit: no detuned pulses, no slip, and nothing that the design lacks."""
    table = Parameters.from_rows(_ROWS.values())
    table.centre[GATE] = Chart(design.ideal).coordinates(np.array(design.ideal))
    absent = where("frame", "first_frame", "tilt", "slip") + (
        [] if design.is_echoed else where("echo")
    )
    table.centre[absent] = table.width[absent] = 0
    return table


def freed(table: Parameters, positions: list[int]) -> Parameters:
    """With these parameters no longer fixed."""
    width = table.width.copy()
    width[positions] = [_ROWS[NAMES[position]][1] for position in positions]
    return table._replace(width=width)


def fixed(table: Parameters, positions: list[int], value: float) -> Parameters:
    """With these parameters held at a value."""
    centre, width = table.centre.copy(), table.width.copy()
    centre[positions], width[positions] = value, 0
    return table._replace(centre=centre, width=width)
