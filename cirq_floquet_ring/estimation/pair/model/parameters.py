"""The parameters of the pair model by name, and the coordinates in which the gate is fitted."""

import math
from collections.abc import Mapping

import numpy as np

from cirq_floquet_ring.estimation.statistics.likelihood import Parameters
from cirq_floquet_ring.theory import cycle

ANGLES = ("theta", "zeta", "chi", "gamma", "phi")
THETA, ZETA, CHI, GAMMA, PHI = range(5)

_ANY, _RATE = (-np.inf, np.inf), (0.002, 0.1, 0, 3)
# (center, width, lower, upper) of each weak prior. A name that ends in _ stands for one of each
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
    # Of the detuning from shot to shot, which T2* describes.
    "variance_": (0, 0.002, 0, 0.03),
    # Of chi from shot to shot: what an echo leaves of the detunings.
    "echo_variance": (0, 0.0002, 0, 0.003),
    # The time of a pulse and of a unit of waiting, in gates.
    "pulse_duration": (25 / 32, 1, 0, 10),
    "wait_duration": (1, 2, 0, 100),
    "pulse_depolarizing": (0, 0.01, 0, 1),
    # What pi pulses add to the over-rotation, since they may be calibrated apart.
    "pi_over_rotation_": (0, 0.03, -0.5, 0.5),
    # How far chi moves with each gate, and whether (1) or not (0) it moves with each Z too.
    "slip": (0, 3, *_ANY),
    "virtual_z": (0, 0, 0, 1),
    # The rest are faults. A Z gate turns 1 + gain times as far, and lasts so many units of waiting.
    "z_gain_": (0, 0.03, -1, 1),
    "z_duration": (0, 1, -10, 10),
    # The phases exp(-i x) of each excited qubit and of |11>, for each unit of waiting.
    "idle_detuning_": (0, 0.1, *_ANY),
    "idle_zz": (0, 0.05, *_ANY),
    # The phase of |11> that builds up while a pulse plays, and in the padding around it.
    "pulse_zz": (0, 0.05, -1, 1),
    "padding_zz": (0, 0.05, -1, 1),
    # A detuned pulse turns about Z too. That tilts the axis of a pi pulse, and puts a phase
    # around a half pulse. Without a pulse of its own, a qubit gains the spectator's phase.
    "pulse_tilt_": (0, 0.1, -2, 2),
    "frame_": (0, 0.3, *_ANY),
    "spectator_": (0, 0.1, *_ANY),
    # A pulse about Y has an axis that leans toward X, and is stronger than one about X.
    "skew_": (0, 0.1, -1, 1),
    "imbalance_": (0, 0.1, -1, 1),
    # The share of the other qubit's drive that this one feels, in phase and in quadrature.
    "crosstalk_in_phase_": (0, 0.1, -1, 1),
    "crosstalk_quadrature_": (0, 0.1, -1, 1),
    # The phase exp(-i x) that the first gate of a train has beyond the settled one, and the
    # logarithm of the gates over which that falls to 1 / e.
    "tail_": (0, 0.03, -1, 1),
    "log_tail_gates": (2, 2, -2, 7),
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
    """Returns the positions of all parameters whose names start so."""
    return [i for prefix in prefixes for i, name in enumerate(NAMES) if name.startswith(prefix)]


GATE = slice(0, 5)
DECAY, HEATING, DEPHASING = where("decay"), where("heating"), where("dephasing")
FALSE_ONE, FALSE_ZERO = where("false_one"), where("false_zero")
OVER_ROTATION, IMPURITY = where("over_rotation"), where("impurity")
VARIANCE, PI_OVER_ROTATION = where("variance"), where("pi_over_rotation")
DEPOLARIZING, ECHO_VARIANCE, SLIP, VIRTUAL_Z = where("depolarizing", "echo", "slip", "virtual")
PULSE_DURATION, WAIT_DURATION, PULSE_DEPOLARIZING = where("pulse_dur", "wait", "pulse_depol")
Z_GAIN, IDLE_DETUNING, TAIL = where("z_gain"), where("idle_detuning"), where("tail")
Z_DURATION, IDLE_ZZ, PULSE_ZZ, PADDING_ZZ = where("z_duration", "idle_zz", "pulse_zz", "padding")
TILT, FRAME, SPECTATOR = where("pulse_tilt"), where("frame"), where("spectator")
SKEW, IMBALANCE, CROSSTALK = where("skew"), where("imbalance"), where("crosstalk")
(LOG_TAIL_GATES,) = where("log_tail")
_TABLE = Parameters.from_rows(_ROWS.values())
_ALWAYS_FREE = list(range(VARIANCE[-1] + 1))


def by_name(values: np.ndarray) -> dict[str, float]:
    """Returns the parameters by name, as they are stored."""
    return dict(zip(NAMES, values.tolist(), strict=True))


def vector(named: Mapping[str, float]) -> np.ndarray:
    """Returns the inverse of `by_name`. A parameter that an older fit lacks is at its center."""
    named = dict(named)
    if named.get("echo_duration"):  # Release 1.1 gave the echo's pulses parameters of their own.
        named |= {f"pulse_{kind}": named[f"echo_{kind}"] for kind in ("duration", "depolarizing")}
        for side in "ab":
            excess = named[f"echo_over_rotation_{side}"] - named[f"over_rotation_{side}"]
            named[f"pi_over_rotation_{side}"] = excess
            named[f"pulse_tilt_{side}"] = named[f"echo_detuning_{side}"]
    return np.array([named.get(name, center) for name, center in zip(NAMES, _TABLE.center)])


def is_unresponsive(values: np.ndarray) -> np.ndarray:
    """Returns, for each qubit, whether it decays within a few gates or its pulses are far off."""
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

    @property
    def is_diagonal(self) -> bool:
        """Whether Z gates commute with the ideal gate, so that hardware need not play them."""
        return abs(math.sin(self.ideal[THETA])) < 1e-6

    def coordinates(self, angles: np.ndarray) -> np.ndarray:
        """Returns the five coordinates of a gate with these angles."""
        values = np.array(angles, dtype=float)
        if self.polar is not None:
            point = (angles[THETA] - self.pole) * np.exp(1j * angles[self.polar])
            values[[THETA, self.polar]] = point.real, point.imag
        return values

    def angles(self, values: np.ndarray) -> np.ndarray:
        """Returns (theta, zeta, chi, gamma, phi) from parameters, along the last axis."""
        angles = values[..., GATE].copy()
        if self.polar is not None:
            point = values[..., THETA] + 1j * values[..., self.polar]
            angles[..., THETA], angles[..., self.polar] = self.pole + np.abs(point), np.angle(point)
        return angles

    def nearest_angles(self, values: np.ndarray) -> np.ndarray:
        """Returns, of all angles with this matrix, those nearest to the ideal ones."""
        return cycle.wrap(cycle.nearest_branch(self.angles(values), self.ideal))

    def theta_sign(self, values: np.ndarray) -> float:
        """Returns -1 if theta of `nearest_angles` falls where that of `angles` rises, else 1."""
        both = self.nearest_angles(values)[THETA], self.angles(values)[THETA]
        return -1.0 if math.sin(2 * both[0]) * math.sin(2 * both[1]) < 0 else 1.0

    def tangents(self, values: np.ndarray) -> np.ndarray:
        """Returns the matrix whose row k is the derivative of the coordinates by angle k."""
        tangents = np.eye(5)
        if self.polar is not None:
            plane, phase = [THETA, self.polar], self.angles(values)[self.polar]
            x, y = values[plane]
            tangents[np.ix_(plane, plane)] = [[math.cos(phase), math.sin(phase)], [-y, x]]
        return tangents


def priors(chart: Chart) -> Parameters:
    """Returns the priors of a fit that frees only gate, decoherence, preparation and readout."""
    table = _TABLE._replace(center=_TABLE.center.copy(), width=np.zeros(len(NAMES)))
    table.center[GATE] = chart.coordinates(chart.ideal)
    return freed(table, _ALWAYS_FREE)


def freed(table: Parameters, positions: list[int], width: float | None = None) -> Parameters:
    """Returns the table with these parameters free. By default their priors are weak."""
    widths = table.width.copy()
    widths[positions] = _TABLE.width[positions] if width is None else width
    return table._replace(width=widths)


def fixed(table: Parameters, positions: list[int], value: float) -> Parameters:
    """Returns the table with these parameters held at a value."""
    center, width = table.center.copy(), table.width.copy()
    center[positions], width[positions] = value, 0
    return table._replace(center=center, width=width)
