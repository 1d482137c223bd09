"""The laws of the cases in tests/regimes.json."""

import json
from pathlib import Path

import numpy as np

import jfluid as jf

CASES = json.loads((Path(__file__).parents[1] / "tests" / "regimes.json").read_text())


def numbers_of(case):
    """What a case's model is made of, as arrays that can be traced."""
    keys = "thresholds generators rates capacities buffer variances empty_generator class_rates"
    return {key: np.array(case[key], float) for key in keys.split() if key in case}


def queue_of(numbers):
    sources = [
        jf.Source(*pair) for pair in zip(numbers["generators"], numbers["rates"], strict=True)
    ]
    thresholds, capacities = numbers["thresholds"], numbers["capacities"]
    capacity = jf.Regimes(thresholds, capacities) if len(thresholds) else capacities[0]
    if "empty_generator" in numbers:
        sources.insert(0, jf.Source(numbers["empty_generator"], numbers["rates"][0]))
        thresholds = [0.0, *thresholds]
    source = jf.Regimes(thresholds, sources) if len(thresholds) else sources[0]
    return jf.FluidQueue(source, capacity, numbers.get("buffer", np.inf), numbers.get("variances"))


def answer(case, numbers):
    quantity = case["quantity"].removeprefix("delay_")
    if "class" in case:
        sources = [jf.Source(numbers["generators"][0], rates) for rates in numbers["class_rates"]]
        of = "content" if quantity == case["quantity"] else "delay"
        law = jf.priority(sources, numbers["capacities"][0], of=of, same_chain=True)[case["class"]]
    else:
        law = jf.stationary(queue_of(numbers))
    x = np.array(case.get("x", []), float)
    if quantity == "atom":
        return law.sf(np.nextafter(x, 0)) - law.sf(x)
    return law.sf(x) if quantity == "sf" else getattr(law, quantity)()
