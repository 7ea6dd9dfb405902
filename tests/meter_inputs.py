"""The inputs of a home or site, without running it."""

import pytest

from marketsim.inputs.preparation import prepare
from marketsim.keys.scenario_file import load_scenario
from price_data.errors import InputError
from tests.helpers import DAY, ROOT


def inputs_of(table="homes", top=None, overrides=None, **keys):
    scenario = {"start": DAY, "end": DAY, **(top or {}), table: [keys]}
    return prepare(*load_scenario(scenario, overrides))


def premises_of(**keys):
    return inputs_of(**keys).pools[0].premises


def refusal(**keys):
    with pytest.raises(InputError) as caught:
        inputs_of(**keys)
    return str(caught.value)


def said(inputs, words):
    return any(words in note for note in inputs.notes)


def written(folder, *lines, name="file.csv"):
    (folder / name).write_text("\n".join(lines) + "\n", "utf-8")
    return str(folder / name)


def real_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs {name}, which is not part of the project")
    return str(path)
