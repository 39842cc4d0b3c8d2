"""The result of a chain calibration."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np
import pandas as pd

from cirq_floquet_ring.estimation.chain import fit as chain_fit
from cirq_floquet_ring.estimation.chain import readout
from cirq_floquet_ring.estimation.chain.model import ChainModel
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit, Measured
from cirq_floquet_ring.experiments import base, drift, hopping
from cirq_floquet_ring.gates import pairs
from cirq_floquet_ring.transformers import known_gates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cirq_floquet_ring.experiments.chain.experiment import ChainCalibration  # noqa: F401


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class ChainCalibrationResult(base.ExperimentResult["ChainCalibration"]):
    """The parameters of a chain. Whatever the data cannot fix has an infinite error.

    Pass it as `calibration=` to cancel the potentials in circuits that alternate the chain's
    even and odd links. It does not separate each gate's zeta, chi and gamma, so it corrects
    the populations of such circuits, not arbitrary ones.
    """

    _fit: chain_fit.ChainFit

    @property
    def swap_angles(self) -> Measured:
        """The theta of each link."""
        return self._quantity("swap_angles")

    @property
    def potentials(self) -> Measured:
        """The local phase of each site in rad per cycle, less their mean, which is invisible."""
        return self._quantity("potentials")

    @property
    def energy_differences(self) -> Measured:
        """Between neighbouring levels of the chain without bias, ascending, in rad per cycle."""
        return self._quantity("energy_differences")

    @property
    def decay(self) -> Measured:
        """Each qubit's t_cycle / T1."""
        return self._quantity("decay")

    @property
    def dephasing(self) -> Measured:
        """Each qubit's t_cycle / T_phi, without any Gaussian part."""
        return self._quantity("dephasing")

    @property
    def covariance(self) -> np.ndarray:
        """From the Fisher information, in the order of the rows of `to_dataframe`."""
        return self._fit.covariance

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The combinations of parameters that the data cannot fix, in words."""
        return self._fit.undetermined

    @property
    def problem(self) -> str | None:
        """Why the fit is unreliable, or None."""
        return self._fit.problem

    @property
    def goodness_of_fit(self) -> GoodnessOfFit:
        """How well the noisy chain explains the counts."""
        return self._fit.goodness_of_fit

    def bootstrap_stderr(
        self, *, samples: int = 200, seed: int | None = 0, executor: base.Executor = None
    ) -> dict[str, np.ndarray]:
        """Standard errors from refitting resampled shots, under the names of the quantities."""
        design, counts = self.experiment._design, self.counts.sum(axis=1)
        spread = chain_fit.bootstrap_stderr(
            design, counts, self._fit, samples=samples, seed=seed, executor=executor
        )
        return chain_fit.split_quantities(spread)

    def populations(self) -> Measured:
        """The measured populations of the vacuum and each site: shape (depths, biases, N + 1).

        With `correct_readout` they are corrected. With `post_select` the sites sum to 1.
        """
        experiment, counts = self.experiment, self.counts.sum(axis=1)
        size = len(experiment.qubits)
        if experiment.correct_readout:
            rows = [readout.correct_readout(counts[: size + 1], row) for row in counts[size + 1 :]]
            value, stderr = np.swapaxes(rows, 0, 1)
        else:
            value = counts[:, :-1] / experiment.repetitions
            stderr = np.sqrt(value * (1 - value) / experiment.repetitions)
        if experiment.post_select:
            value, stderr = _post_selected(np.array([value, stderr]), value)
        shape = len(experiment.depths), len(experiment.biases), size + 1
        return Measured(value.reshape(shape), stderr.reshape(shape))

    def check_drift(self, *, significance: float = 0.05) -> drift.DriftReport:
        """`check_drift` on the stored counts, which keep ten chunks of each circuit's shots."""
        return drift.report_on(((table, None) for table in self.counts), significance)

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each number: quantity, index, value and stderr."""
        rows = [
            (name, index, value, stderr)
            for name in chain_fit.QUANTITIES
            for index, (value, stderr) in enumerate(zip(*self._quantity(name)))
        ]
        return pd.DataFrame(rows, columns=["quantity", "index", "value", "stderr"])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Populations and fit at the first bias: the source on `ax`, or every site."""
        from cirq_floquet_ring.plotting import populations

        design = self.experiment._design
        depths = np.union1d(np.arange(min(design.depths[-1], 40)), design.depths)
        model = ChainModel(
            design._replace(depths=depths, biases=design.biases[:1], post_select=False),
            self._fit.is_gaussian,
        )
        curve = model.populations if design.has_references else model.predict
        fitted = curve(self._fit.parameters, len(model.row_depths), False)[
            0, model.reference_rows :
        ]
        fitted = fitted[:, : model.size + 1]
        if design.post_select:
            fitted = _post_selected(fitted, fitted)
        value, stderr = self.populations()
        measured = Measured(value[:, 0, 1:], stderr[:, 0, 1:])
        return populations.chain_fit(
            ax, design.depths, measured, depths, fitted[:, 1:], design.source
        )

    def _quantity(self, name: str) -> Measured:
        parts = self._fit.values, self._fit.stderr
        return Measured(*(chain_fit.split_quantities(part)[name] for part in parts))

    def measured_gates(self) -> Sequence[known_gates.KnownGate]:
        """What the transformers read.

        :meta private:
        """
        # nu_j = zeta_{j-1} - zeta_j, so these zetas stand for any phases with the same effect.
        links, problem = self.experiment.links, self.problem
        if not problem and np.isinf(self.potentials.stderr).any():
            problem = f"the chain's fit leaves open {'; '.join(self.undetermined)}"
        zetas = -np.cumsum(self.potentials.value)
        earlier = [link.actual for link in hopping.known_links(links, self.experiment.calibration)]
        return [
            known_gates.KnownGate(
                pair=pairs.sorted_pair(link),
                asked=hopping.GATE,
                actual=pairs.oriented(
                    attrs.evolve(gate, theta=theta, zeta=gate.zeta + zeta), *link
                ),
                problem=problem,
            )
            for link, gate, theta, zeta in zip(links, earlier, self.swap_angles.value, zetas)
        ]

    def _headline(self) -> str:
        return f"a chain of {len(self.experiment.qubits)} qubits, {self.goodness_of_fit}"

    def _notes(self) -> list[str]:
        notes = [f"Unreliable: {self.problem}."] if self.problem else []
        if self._fit.is_gaussian:
            notes.append("Gaussian dephasing was fitted too, and its shift of the levels removed.")
        if wander := self._fit.wander:
            notes.append(
                f"The errors allow for a wander of {wander:.1e} rad per cycle on each site."
            )
        return notes + [f"Undetermined: {combination}." for combination in self.undetermined]


def _post_selected(array: np.ndarray, populations: np.ndarray) -> np.ndarray:
    kept = array / np.maximum(populations[:, 1:].sum(axis=1, keepdims=True), 1e-12)
    kept[..., 0] = 0
    return kept
