"""What users stored with release 0.1.0 opens whole. Its checkpoints and configs are in tests/lightning."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from torchfrechet import RegistrationLayer
from torchfrechet.plot import plot_average

PICKLES = sorted((Path(__file__).parent / "files/pickles").iterdir())


@pytest.fixture(scope="module")
def values(released):
    return torch.load(released / "values.pt", weights_only=True)


@pytest.mark.parametrize("file", PICKLES, ids=lambda file: file.stem)
def test_a_pickle_gives_the_values_that_the_release_got_from_it(file, values, observing, assert_same):
    stored = torch.load(file, weights_only=False)
    assert_same(observing.observe(stored), values[file.stem])
    assert type(stored).__name__ in repr(pickle.loads(pickle.dumps(stored)))


@pytest.mark.parametrize("name", ["alignment", "alignment_grouped", "beat_average", "record", "simulation"])
def test_a_pickled_result_has_every_field_and_property_of_a_new_one(name, released):
    stored = torch.load(released / f"pickles/{name}.pt", weights_only=False)
    names = {field.name for field in dataclasses.fields(stored)} | set(dir(type(stored)))
    assert [name for name in names if not name.startswith("_") and not hasattr(stored, name)] == []


def test_a_pickled_beat_average_can_be_drawn(released):
    average = torch.load(released / "pickles/beat_average.pt", weights_only=False)
    drawn = [line.get_ydata() for axes in plot_average(average).axes for line in axes.lines]
    assert any(np.array_equal(line, average.means[0, 0]) for line in drawn)


def test_a_state_dict_makes_a_new_layer_the_one_that_was_saved(released, values, observing, assert_same):
    layer = RegistrationLayer(2)
    layer.load_state_dict(torch.load(released / "layer_state.pt", weights_only=True))
    assert_same(observing.observe(layer), values["layer"])


def test_a_result_folder_gives_its_beats_back_and_keeps_its_columns_and_keys_in_front(released, assert_replaced):
    assert_replaced(released / "out/demo")
