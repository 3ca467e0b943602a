"""Short ways to write a Stats Model."""

import json

BOTH, FACTOR = ["trial_type.a", "trial_type.b"], {"Name": "Factor", "Input": ["trial_type"]}
CONVOLVE, DUMMIES = {"Name": "Convolve", "Input": BOTH}, {"DummyContrasts": {"Test": "t"}}


def t_contrast(name, **weights):
    return {"Name": name, "ConditionList": list(weights), "Weights": list(weights.values())}


def node(level, x=(1,), steps=(), model=(), **more):
    content = {"Level": level, "Name": level.lower(), "Model": {"X": list(x), **dict(model)}}
    return content | {"Transformations": {"Instructions": list(steps)}} | (more or DUMMIES)


def saved(folder, *nodes, **more):
    (folder / "model.json").write_text(json.dumps({"Nodes": nodes} | more))
    return folder / "model.json"


def step(name, inputs, **arguments):
    return {"Name": name, "Input": inputs, **arguments}
