"""Yang et al.'s LSTM and unscented filter on the A123, with their step, inputs and labels.

Finished trainings are kept.
"""

from functools import cache

import numpy as np
from pages import degrees, publish
from trainings import (
    beside,
    by_seed,
    compare,
    dataset,
    judged,
    resplit,
    run_parts,
    scores,
    select,
    spreads,
    table,
    trained,
)

import battery_sim as bs
from battery_sim.core.datasets import iter_runs, stack
from battery_sim.core.runs import discharged_ah, loaded_span
from battery_sim.estimation.networks.estimator import NetworkEstimator
from battery_sim.estimation.networks.settings import Filter

AMBIENTS = (0, 10, 20, 30, 40, 50, 25)
PUBLISHED = {
    "LSTM": ("1.46", "1.06", "2.04", "1.68", "1.68", "1.86", "1.93"),
    "LSTM + UKF": ("0.73", "0.29", "1.11", "0.93", "0.92", "1.03", "1.06"),
}
COLUMNS = [*map(degrees, AMBIENTS[:-1]), "unseen room", "seeds"]
THEIR_NOISE = 1e-5
PROCESS_NOISES = (THEIR_NOISE, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-13)
EVERY_SECOND = {
    "network.hidden": [32],
    "features.period": 1,
    "training.sequence": 200,
    "training.epochs": 100,
    "training.learning_rate": 0.015,
    "training.hold_out": 0,
}


@cache
def as_published():
    return _labelled(iter_runs(dataset("calce-a123")))


def _labelled(runs):
    """The ambient is the temperature, and each run is labelled from 1 at its start to 0 at its end.

    The filter counts charge on the mean of what the training runs delivered.
    """
    runs = [run.isel(time=loaded_span(run)) for run in runs]
    delivered = [np.ptp(discharged_ah(run)) for run in runs if run.attrs["split"] == "train"]
    labelled = [
        run.assign(
            soc=(run["soc"] - run["soc"][-1]) / (run["soc"][0] - run["soc"][-1]),
            temperature=0 * run["temperature"] + run.attrs["ambient"],
        ).assign_attrs(run.attrs, soc_reference_ah=float(np.mean(delivered)))
        for run in runs
    ]
    return stack(labelled)


def filtered(nets, process_noise):
    """The same networks, in another filter or in none."""
    chosen = process_noise and Filter(process_noise=process_noise)
    wrapped = [NetworkEstimator(net.card, net.network, chosen) for net in nets]
    for new, net in zip(wrapped, nets, strict=True):
        new.key = f"{net.key} {process_noise}"
    return wrapped


def choose_process_noise(settings):
    """On training runs that a network did not learn from: DST, and US06 at 10 and 40 °C."""
    data = as_published()
    training = data["split"] == "train"
    held_out = training & ((data["cycle"] == "DST") | data["ambient"].isin([10, 40]))
    data = resplit(data, train=training, test=held_out)
    nets = trained("lstm-ukf", data, settings)
    errors = {noise: by_seed(scores(filtered(nets, noise), data)) for noise in PROCESS_NOISES}
    rows = {"validation RMSE": spreads(*errors.values())}
    publish("process-noise", table(["Q"], [*(f"{q:g}" for q in errors), "seeds"], rows))
    return min(errors, key=lambda noise: errors[noise].median())


def _row(nets, noise, data=None):
    """RMSE at each ambient that `data` tests, judged against the paper's."""
    found = scores(filtered(nets, noise), as_published() if data is None else data)
    pairs = zip(PUBLISHED["LSTM + UKF" if noise else "LSTM"], AMBIENTS, strict=True)
    errors = ((theirs, by_seed(found, ambient=t)) for theirs, t in pairs)
    return [*(judged(theirs, ours) if len(ours) else "" for theirs, ours in errors), len(nets)]


def study():
    data = as_published()
    noise, nets = choose_process_noise(EVERY_SECOND), trained("lstm-ukf", data, EVERY_SECOND)
    rows = {
        "LSTM, published": [*PUBLISHED["LSTM"], ""],
        "LSTM, ours": _row(nets, None),
        "with the filter, published": [*PUBLISHED["LSTM + UKF"], ""],
        **{f"with the filter, ours at Q = {q:g}": _row(nets, q) for q in (THEIR_NOISE, noise)},
    }
    publish("lstm-ukf", table(["RMSE"], COLUMNS, rows))
    room, rows = next(iter_runs(select(data, ambient=[25]), "test")), []
    for start, theirs in ((80, "100"), (60, ""), (40, "")):
        run = room.isel(time=slice(int(np.argmax(room["soc"].values <= start / 100)), None))
        for what, estimators in (("", nets), (", without the filter", filtered(nets, None))):
            near = [abs(net.estimate(run) - run["soc"]).values < 0.02 for net in estimators]
            seconds = [np.argmax(np.append(close, True)) for close in near]
            rows.append((f"seconds to come within 2 points from {start} %{what}", theirs, seconds))
    compare("lstm-ukf-starts", rows)


def _also_trained_on_fuds(ambients):
    data = as_published()
    added = (data["cycle"] == "FUDS") & data["ambient"].isin(ambients)
    return resplit(data, test=data["split"] == "test", train=(data["split"] == "train") | added)


def _on_the_training_runs_charge():
    """Each test run labelled on the charge that US06 delivered at its ambient; and their ratios."""
    runs = list(iter_runs(as_published()))
    us06 = {
        r.attrs["ambient"]: np.ptp(discharged_ah(r)) for r in runs if r.attrs["cycle"] == "US06"
    }
    tests = [run for run in runs if run.attrs["split"] == "test" and run.attrs["ambient"] in us06]
    ratios = {
        r.attrs["ambient"]: np.ptp(discharged_ah(r)) / us06[r.attrs["ambient"]] for r in tests
    }
    return stack(
        [r.assign(soc=1 - (1 - r["soc"]) * ratios[r.attrs["ambient"]]) for r in tests]
    ), ratios


def second_profile():
    """What is left of the miss once the network has met its test profile at other ambients."""
    relabelled, ratios = _on_the_training_runs_charge()
    more = [f"{100 * (ratios[t] - 1):+.1f}".replace("-", "−") for t in AMBIENTS[:-1]]
    nets = trained("lstm-ukf", as_published(), EVERY_SECOND)
    rows = {
        "the charge that FUDS delivers beyond US06's, %": [*more, "", ""],
        "FUDS labelled on US06's charge": _row(nets, None, relabelled),
    }
    for ambients in ((0, 20, 40), (10, 30, 50)):
        data = _also_trained_on_fuds(ambients)
        nets = trained("lstm-ukf", data, EVERY_SECOND)
        case = "trained on FUDS at {}, {} and {} °C too".format(*ambients)
        rows[case] = _row(nets, None, data)
        unseen = select(relabelled, ambient=list(set(AMBIENTS) - set(ambients)))
        rows[f"{case}, labelled on US06's charge"] = _row(nets, None, unseen)
    publish("second-profile", table(["RMSE"], COLUMNS, rows))


def missing_runs():
    """What the DST runs that we lack are worth, on a circuit that can be given them.

    The shipped `a123` replays the lab's three currents at each ambient, until it is empty.
    """
    currents = {run.attrs["cycle"]: run[["current"]] for run in iter_runs(as_published())}
    data = _labelled(
        bs.simulate("a123", current, temperature=ambient, repeat="empty").assign_attrs(
            name=f"{cycle} {ambient}", cycle=cycle, split="test" if cycle == "FUDS" else "train"
        )
        for cycle, current in currents.items()
        for ambient in (AMBIENTS if cycle == "FUDS" else AMBIENTS[:-1])
    )
    ours = data.isel(run=((data["cycle"] != "DST") | (data["ambient"] == 20)).values)
    rows = {}
    for case, runs in (("20 °C, as in our files", ours), ("every ambient, as in the paper", data)):
        rows[case] = _row(trained("lstm-ukf", runs, EVERY_SECOND), None, data)
    publish("missing-runs", table(["simulated, with DST at"], COLUMNS, rows))


def size():
    """The paper's 300 units beside our 32, as the recipe `lstm-ukf` trains them: at 10 s."""
    settings = ({"network.hidden": [n], "training.hold_out": 0} for n in (32, 300))
    made = (trained("lstm-ukf", as_published(), each) for each in settings)
    rows = {nets[0].network.shapes[0].units: _row(nets, None) for nets in made}
    publish("lstm-size", table(["units"], COLUMNS, rows))


def longer():
    """The paper trains for hours and we for seconds. At a step of 10 s, more is affordable."""
    brief = EVERY_SECOND | {"features.period": 10, "training.sequence": 30}
    rows = {
        epochs: _row(trained("lstm-ukf", as_published(), brief | {"training.epochs": epochs}), None)
        for epochs in (100, 800)
    }
    publish("lstm-epochs", table(["epochs"], COLUMNS, rows))


def baselines():
    data, rows = as_published(), {}
    sources = data, _also_trained_on_fuds((0, 10, 20, 30, 40, 50))
    for name, theirs in (("shallow-net", "8.13"), ("svr", "8.80"), ("gpr", "7.30")):
        settings = {"training.hold_out": 0} if name == "shallow-net" else None
        found = (scores(trained(name, s, settings), select(data, ambient=[25])) for s in sources)
        rows[f"`{name}`"] = [theirs, *beside([theirs] * 2, list(map(by_seed, found)))]
    columns = ["published", "ours", "trained on FUDS too", "seeds"]
    publish("memoryless", table(["RMSE at the unseen room temperature"], columns, rows))


if __name__ == "__main__":
    parts = {"32-units": study, "300-units": size, "longer": longer, "baselines": baselines}
    run_parts(__doc__, parts | {"second-profile": second_profile, "missing-runs": missing_runs})
