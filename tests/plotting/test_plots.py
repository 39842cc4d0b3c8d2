import cirq
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import REFERENCE, line_ring, simulator, small_experiments

import cirq_floquet_ring as cfr


def drawn(ax):
    ax.figure.canvas.draw()
    return ax.has_data() and bool(ax.get_title())


@pytest.mark.parametrize("experiment", small_experiments(), ids=lambda e: type(e).__name__)
def test_results_plot_alone_or_on_given_axes(experiment):
    result, (_, ax) = experiment.run(simulator(**REFERENCE)), plt.subplots()
    assert result.plot(ax) is ax
    assert len(plt.get_fignums()) == 1
    assert drawn(ax)
    assert drawn(result.plot())


def test_the_band_plot_shows_the_measured_levels():
    result = cfr.RingSpectroscopy(line_ring(6), flux=1.0).run(simulator(**REFERENCE))
    ax = result.plot()
    assert [panel.get_title() for panel in ax.figure.axes] == [
        "Signal and fit",
        "Fourier spectrum",
        "Band structure",
    ]
    np.testing.assert_array_equal(ax.containers[0].lines[0].get_ydata(), result.energies)


def test_qubit_names_stay_text():
    pair = cirq.NamedQubit(r"$\broken{"), cirq.NamedQubit("b$")
    result = cfr.FloquetCalibration([pair], depths=[1, 2, 5]).run(simulator())
    assert drawn(result.plot_fit(*pair))
    assert drawn(result.plot_fit(*pair, plt.subplots()[1]))


def test_other_plots():
    sweep = cfr.FluxSweep(line_ring(6), fluxes=np.linspace(-1, 1, 7), depths=range(40)).run(
        simulator()
    )
    assert drawn(sweep.plot_current(1))
    assert drawn(cfr.check_drift(cirq.ResultDict(measurements={"m": np.eye(50, 2)})).plot())
    assert drawn(line_ring(6).plot())
    assert drawn(cfr.RingDevice.on_sycamore(18).plot())
