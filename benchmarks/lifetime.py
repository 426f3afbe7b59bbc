"""Estimates of capacity on the `lifetime` recipe, by the age of the cell."""

import pandas as pd
from pages import publish
from trainings import dataset

import battery_sim as bs

ESTIMATORS = {
    "`gauge`, with `ageing`": ("gauge", {"training.ageing": True}),
}


def main():
    data = dataset("lifetime")
    circuit = bs.reduce("okane-nmc", model="spme", temperatures=[5, 35])
    runs = data[["name", "life_day", "soh"]].to_dataframe().set_index("name")
    rows = {"true health, %": 100 * runs["soh"], "the new cell's": 100 * (1 / runs["soh"] - 1)}
    for title, (recipe, settings) in ESTIMATORS.items():
        estimator = bs.train(recipe, cell=circuit, settings=settings)
        table = bs.benchmark({title: estimator}, data, split="all", scenario="full")
        rows[title] = table.set_index("run")["capacity_error"]
    years = (runs["life_day"] / 365).map("year {:g}".format).rename(None)
    publish("lifetime", pd.DataFrame(rows).groupby(years).mean(skipna=False).T, digits=1)


if __name__ == "__main__":
    main()
