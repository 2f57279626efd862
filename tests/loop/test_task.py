"""A copy of a task equals the task that the env's keywords give."""

import dataclasses

import numpy as np
import pytest
from helpers import LAG, LINEAR, REMOTE, make, task, write_latencies
from hypothesis import given
from hypothesis import strategies as st

import ncs_gym
from ncs_gym.networks.settings import make_network

# Each as the fields for `changed`, and as the keywords that mean the same.
EDITS = [
    ({"R": 7}, {"R": 7}),
    ({"R": 9}, {"R": 9}),
    ({"max_input": 3}, {"max_force": 3}),
    ({"noise_cov": [4, 0, 4, 0]}, {"noise_std": 2}),
    ({"sequence_length": 4}, {"sequence_length": 4}),
    ({"network": make_network(3)}, {"network": 3}),
    ({"initial_state": 0.1}, {"initial_state": 0.1}),
    ({"sensor": None}, {"sensor_network": None, "C": None, "sensor_noise_std": 0}),
    ({"tracking": None}, {"setpoints": None}),
    (None, {"pole_mass": 0.3}),
    (None, {"sensor_noise_std": 0.1}),
    (None, {"max_force": 5}),
]


def figures(one):
    sensor = one.sensor and [one.sensor.noise_std.tolist(), one.sensor.network.delay_law.tolist()]
    arrays = [one.plant.A, one.R, one.noise_cov, one.initial_state, one.network.delay_law]
    return [one.interface, one.packets, sensor, *(array.tolist() for array in arrays)]


@given(st.lists(st.tuples(st.sampled_from(EDITS), st.booleans()), max_size=5))
def test_changes_add_up_whichever_way_each_is_made(steps):
    settings = REMOTE | {"setpoints": [(5, 1)]}
    copy = task(**settings)
    for (fields, keywords), by_fields in steps:
        copy = copy.changed(**fields) if fields and by_fields else copy.with_settings(keywords)
        settings |= keywords
    assert figures(copy) == figures(copy.with_settings({})) == figures(task(**settings))


def test_a_holding_actuator_stays_on_another_network_until_its_packets_change():
    held = task(when_empty="hold", sequence_length=2, network=6)
    quick = held.changed(network=make_network(0))
    assert quick.packets.reach == quick.with_settings({"R": 1}).packets.reach == 7
    assert quick.changed(sequence_length=3).packets.reach == 3


def test_a_task_is_frozen_and_keeps_what_was_replaced():
    with pytest.raises(dataclasses.FrozenInstanceError):
        task().R = np.eye(1)
    replaced = dataclasses.replace(task(), R=5, sequence_length=3).with_settings({"Q": 2})
    assert (replaced.R, replaced.Q[0, 0], replaced.observation_size) == (5, 2, 7)


def test_a_removed_sensor_takes_its_trace_along(tmp_path):
    trace = {"trace": write_latencies(tmp_path, [20, 40])}
    both = task(network=trace, sensor_network=trace)
    assert list(both.without_sensor.traces) == ["network"]


def test_a_controller_with_a_wrong_model_gets_a_length_under_setpoints():
    """The lengths are tried without the set-points, which `assume` must not bring back."""
    env = make(LINEAR, **LAG, network=2, setpoints=[(5, 1)])
    analysis = ncs_gym.analyze("vci", env, options={"assume": {"A": -0.6}})
    assert analysis["vci"].packet_length.shortest_near_best == 3
