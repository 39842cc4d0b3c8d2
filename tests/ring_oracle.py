"""A sampler for one excitation under slow noise, which shares no code with the package.

It steps a circuit layer by layer for many draws of the qubits' detunings at once. It knows the
circuits of the ring and chain experiments only: pulses, then Z and sqrt-iSWAP, then pulses.
"""

import cirq
import numpy as np
import scipy.linalg
import scipy.stats
from oracle import Chip

LAYER_MICROS = 0.032
SETTINGS = {
    "quiet": {},
    "realistic": {"t2_star": 5, "wander": 5e-4},
    "harsh": {"t2_star": 1.5, "wander": 3e-3},
}
# Equal noise in each half decade of time is a 1/f spectrum.
ONE_OVER_F = (1, 3, 10, 30, 100, 300, 1000)


class RingOracle(cirq.Sampler):
    """Times are in microseconds, for all qubits or one for each, and detunings in rad per layer.

    Args:
        qubits: All of them.
        gates: {(a, b): the gate that acts on (a, b)}; the others are perfect.
        wander: Its standard deviation, shared equally by processes with these `memories`.
        jumps: {qubit: size}. It flips between +-size, about every 40 circuits.
        draws: Of the detunings that change from shot to shot.
        z_gain: {qubit: the share by which its Z gates turn too far}.
    """

    def __init__(
        self,
        qubits,
        *,
        seed,
        gates=None,
        t1=20,
        t_phi=40,
        t2_star=np.inf,
        wander=0.0,
        memories=(30,),
        jumps=None,
        readout=(0.01, 0.05),
        draws=256,
        z_gain=None,
    ):
        self.site = {qubit: index for index, qubit in enumerate(qubits)}
        self.gates, self.readout, self.rng = gates or {}, readout, np.random.default_rng(seed)
        self.z_gain = z_gain or dict.fromkeys(qubits, 0)
        self.blocks, ones = {}, np.ones(len(qubits))
        self.decay, self.dephasing = LAYER_MICROS / (ones * t1), LAYER_MICROS / (ones * t_phi)
        self.detunings = 2**0.5 * LAYER_MICROS / (ones * t2_star)[None]
        if self.detunings.any():
            self.detunings = self.detunings * self._normal_draws(draws)
        self.kept = np.exp(-1 / np.array(memories))[:, None]
        self.wander = wander / len(memories) ** 0.5
        self.slow = self.rng.normal(size=(len(memories), len(qubits)))
        self.jumps = np.array([(jumps or {}).get(qubit, 0.0) for qubit in qubits])
        self.jumps *= self.rng.choice([-1, 1], len(qubits))

    def run_sweep(self, program, params, repetitions=1):
        results = []
        for resolver in cirq.to_resolvers(params):
            bits = self._bits(program, resolver, self._next_detunings(), repetitions)
            results.append(cirq.ResultDict(params=resolver, records={"m": bits[:, None]}))
        return results

    def _normal_draws(self, count):
        """Even in each sign, and with exactly unit covariance."""
        points = scipy.stats.qmc.Sobol(len(self.site), seed=self.rng).random(count // 2)
        half = scipy.stats.norm.ppf(points)
        half = half @ scipy.linalg.inv(scipy.linalg.sqrtm(half.T @ half / len(half)))
        return np.vstack([half, -half])

    def _next_detunings(self):
        kicks = self.rng.normal(size=self.slow.shape)
        self.slow = self.kept * self.slow + np.sqrt(1 - self.kept**2) * kicks
        self.jumps *= np.where(self.rng.random(len(self.jumps)) < 1 / 40, -1, 1)
        return self.detunings + self.wander * self.slow.sum(axis=0) + self.jumps

    def _bits(self, circuit, resolver, detunings, shots):
        measured = [self.site[qubit] for qubit in circuit[-1].operations[0].qubits]
        opening = cirq.resolve_parameters(circuit[0], resolver)
        false_one, false_zero = self.readout
        if len(opening) == 1 and opening.operations[0].gate.x_exponent == 1:
            chances = self._populations(opening, self._layers(circuit[1:-1], resolver), detunings)
            where = self.rng.choice(len(chances) + 1, shots, p=[*chances, 1 - chances.sum()])
            ones = where[:, None] == measured
        elif len(opening) > 1:
            ones = np.array([op.gate.x_exponent for op in opening])
        else:
            signal = self._signal(opening, self._layers(circuit[1:-2], resolver), detunings)
            pulse = cirq.unitary(cirq.resolve_parameters(circuit[-2].operations[0], resolver))
            # A pulse of a quarter turn leaves only the coherence in P(1). Sites are drawn
            # independently, which keeps every mean and variance.
            ones = 0.5 + (pulse[1, 1] * pulse[1, 0].conj() * signal[measured]).real
        chance = false_one + (1 - false_one - false_zero) * ones
        return self.rng.random((shots, len(measured)), np.float32) < chance

    def _layers(self, moments, resolver):
        """The N x N matrix of each layer that takes time, with the Z gates before it."""
        cache, layers, pending = {}, [], ()
        for moment in moments:
            pending += (moment,)
            if len(moment.operations[0].qubits) == 2:
                key = tuple(map(id, pending))
                if key not in cache:
                    cache[key] = self._matrix(pending, resolver)
                layers.append(cache[key])
                pending = ()
        return layers, self._matrix(pending, resolver)

    def _matrix(self, moments, resolver):
        total = np.eye(len(self.site), dtype=complex)
        for op in (op for moment in moments for op in moment):
            if len(op.qubits) == 1:
                exponent = resolver.value_of(op.gate.exponent) * (1 + self.z_gain[op.qubits[0]])
                total[self.site[op.qubits[0]]] *= np.exp(1j * np.pi * exponent)
                continue
            assert op.gate == cirq.SQRT_ISWAP_INV
            pair = op.qubits if op.qubits in self.gates else op.qubits[::-1]
            rows = [self.site[qubit] for qubit in pair]
            total[rows] = self._block(pair) @ total[rows]
        return total

    def _block(self, pair):
        if pair not in self.blocks:
            gate = self.gates.get(pair, cirq.SQRT_ISWAP_INV)
            self.blocks[pair] = cirq.unitary(gate)[2:0:-1, 2:0:-1]
        return self.blocks[pair]

    def _signal(self, opening, steps, detunings):
        """X + iY of every site, after one starts in |+>."""
        layers, last = steps
        factors = np.exp(-1j * detunings - self.decay / 2 - self.dephasing)
        start = np.eye(len(self.site))[self.site[opening.operations[0].qubits[0]]]
        return last @ _mean_after(start, layers, lambda layer: layer, factors)

    def _populations(self, opening, steps, detunings):
        """Of every site, after one starts in |1>. The state is the flattened density matrix."""
        size = len(self.site)
        single = np.exp(-1j * detunings - self.decay / 2 - self.dephasing)
        factors = single[:, :, None] * single.conj()[:, None]
        factors[:, range(size), range(size)] = np.exp(-self.decay)
        start = np.diag(np.eye(size)[self.site[opening.operations[0].qubits[0]]]).ravel()
        state = _mean_after(
            start, steps[0], lambda u: np.kron(u, u.conj()), factors.reshape(len(factors), -1)
        )
        return np.clip(state[:: size + 1].real.astype(float), 0, None) * (1 - 1e-6)


class WholeChip(cirq.Sampler):
    """Sends a ring's circuits to a `RingOracle`, and those of its pairs to a `Chip` for each layer.

    Their wanders are independent, as if a long time passed between the stages. With `jump`, one
    qubit of the ring flips between two frequencies that far apart.
    """

    def __init__(self, qubits, gates, *, seed, jump=0.0, **noise):
        jumps = {qubits[1]: jump / 2}
        self.ring = RingOracle(qubits, seed=seed, gates=gates, jumps=jumps, draws=512, **noise)
        self.chips, self.seed, self.noise = {}, seed, noise

    def run_sweep(self, program, params, repetitions=1):
        if len(program[0]) == 1:
            return self.ring.run_sweep(program, params, repetitions)
        measured = program[-1].operations[0].qubits
        layer = tuple(zip(measured[::2], measured[1::2]))
        if layer not in self.chips:
            names = "theta", "zeta", "chi", "gamma", "phi"
            gates = {pair: [getattr(self.ring.gates[pair], n) for n in names] for pair in layer}
            self.chips[layer] = Chip(gates, seed=2 * self.seed + len(self.chips), **self.noise)
        return self.chips[layer].run_sweep(program, params, repetitions)


def _mean_after(start, layers, lift, factors):
    factors = factors.astype(np.complex64)
    lifted = {id(u): u for u in layers}
    lifted = {key: np.ascontiguousarray(lift(u).T, np.complex64) for key, u in lifted.items()}
    states = np.tile(start.astype(np.complex64), (len(factors), 1))
    for layer in layers:
        states = states @ lifted[id(layer)]
        states *= factors
    return states.mean(axis=0)
