import numpy as np

from battery_sim.estimation.soap import STEPS_PER_BASIS, Soap


def test_no_step_leaps_when_a_spike_reorders_the_basis():
    soap, usual = Soap(2, 2), np.diag([1e-3, 2e-3])
    for _ in range(2 * STEPS_PER_BASIS - 2):
        soap.direction(usual)
    soap.direction(np.diag([1.0, 0.0]))
    assert np.linalg.norm(soap.direction(usual)) <= 2
