import numpy as np
import pytest

import xmagsat


@pytest.fixture(scope="session")
def earth():
    """An invented mantle under a kilometre of sea."""
    return np.array([0, 1, 200, 410, 660, 2890.0]), np.array([7, 1e-3, 0.05, 0.2, 1.5, 1e5])


@pytest.fixture(scope="session")
def grayver(data):
    return xmagsat.induction.open_conductivity(data / "induction/Earth_conductivity.dat")


@pytest.fixture(scope="session")
def published(data):
    """Periods, Q in our convention and errors of Kuvshinov et al. (2021), read without xmagsat."""
    table = np.loadtxt(data / "induction/Kuvshinov_2021_EPS_global_Q_responses.txt")
    return table[:, 0] * 86400, table[:, 1] - 1j * table[:, 2], table[:, 3]


@pytest.fixture(scope="session")
def sky(earth):
    """Arguments that give a mission and observatories the same ring current, and no Sq."""
    return {"days": 60, "conductivity": earth, "sq": False, "seed": 1}


@pytest.fixture(scope="session")
def ring_tracks(sky):
    """Sixty days of anomalies that hold the ring current alone."""
    mission = xmagsat.simulate_mission(cadence=30, noise=0, aurora=False, crust_degree=0, **sky)
    tracks = mission.magsat.subtract_field("IGRF14")
    return tracks[
        ["B_NEC", "dB_NEC", "dF", "model_NEC", "true_external", "true_internal"]
    ].compute()


@pytest.fixture(scope="session")
def network(sky):
    return xmagsat.simulate_observatories(cadence=600, stations=20, **sky)
