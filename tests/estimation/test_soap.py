import numpy as np

from battery_sim.estimation.soap import Soap


def test_no_step_leaps_when_the_gradients_turn_to_a_new_direction():
    rng, soap = np.random.default_rng(0), Soap(6, 5)
    for _ in range(20):
        direction = np.outer(rng.normal(size=6), rng.normal(size=5))
        for _ in range(13):
            step = soap.direction(direction * rng.lognormal(0, 2))
            assert np.linalg.norm(step) <= np.sqrt(6 * 5) + 1e-9
