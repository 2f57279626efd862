"""Scores in wrappers and behind `networked`, which every later release must repeat."""

import functools

import gymnasium as gym
import numpy as np
import scipy.signal
from gymnasium import wrappers as stock

import ncs_gym
from ncs_gym.wrappers import networked

ENV = "ncs_gym:NetworkedPendulum-v0"


def lean(observation):
    return int(observation @ [0.1, 0.3, 5, 1] > 0)


def swing(observation):
    return np.array([-2 * observation[1] - 0.5 * observation[2]])


def drift(observations, actions):
    return observations + 0.05 * np.pad(actions, ((0, 0), (2, 0)))


def chunk(observation):
    return swing(observation) * np.linspace(1, 0, 8)[:, None]


FITTED_TO = {"linear": ("CartPole-v1", lean), "neural": ("Pendulum-v1", swing)}


def sweep(kind, model_file):
    """Over a constant and a random delay, both ways."""
    env, agent = FITTED_TO[kind]
    networks = [2, {"delays": [0.5, 0.3, 0.2], "loss": 0.2}]
    settings = {"max_episode_steps": 60}
    return ncs_gym.sweep(
        env, agent, networks, 6, model=model_file, both_ways=True, settings=settings
    )


def fitted(kind):
    env, agent = FITTED_TO[kind]
    return ncs_gym.fit_model(gym.make(env), agent, kind=kind, steps=1000, network=2)


def scores():
    """Each episode's cost, by case and policy."""
    vci = ncs_gym.make_policy("vci", ENV)
    frames = functools.partial(stock.FrameStackObservation, stack_size=3)
    lossy = {"delays": [0.5, 0.5], "loss": 0.6}
    cartpole = gym.make("CartPole-v1", max_episode_steps=80)
    pendulum = functools.partial(gym.make, "Pendulum-v1", max_episode_steps=30)
    predicting = ["repeat", "ol", "vci", "vci-markov"], {"feedback": swing, "model": drift}
    cases = {
        "frames": (lambda seen: vci.predict(seen[-2])[0], None, frames(gym.make(ENV))),
        "batch": (
            lambda seen: vci.predict(seen[-1])[0],
            None,
            gym.make_vec(ENV, 2, "sync", wrappers=[frames]),
        ),
        "cartpole": (
            ["repeat", "ol"],
            {"feedback": lean, "model": ncs_gym.fit_model(cartpole, lean)},
            networked(cartpole, lossy),
        ),
        "pendulum": (*predicting, networked(pendulum())),
        "chunks": (*predicting, networked(pendulum(), lossy, 5, send_every=3, acknowledge=True)),
        "default": (*predicting, networked(pendulum(), "B", when_empty="default", default_input=1)),
        "both links": (
            ["ol", "vci", "pc"],
            predicting[1],
            networked(pendulum(), lossy, 6, sensor_network=[0.3, 0.3, 0.4], send_every=2),
        ),
        "blended": ("repeat", {"feedback": chunk}, networked(pendulum(), "A", 8, blend=0.5)),
        "on request": ("repeat", {"feedback": chunk}, networked(pendulum(), 2, 8, request_at=3)),
        "feedback": (["ol", "vci"], {"feedback": lambda x: -vci.task.lqr_gain @ x / 25}, ENV),
    }
    return {
        f"{case}, policy {index}": result.costs.tolist()
        for case, (policies, options, env) in cases.items()
        for index, result in enumerate(
            ncs_gym.evaluate(policies, env, 9, 1, options=options, per_episode=True).results
        )
    }


def objects_to_pickle(folder):
    """What a user might keep with pickle, from the files of a release."""
    return {
        "returns": ncs_gym.Report.load(folder / "networked.json"),
        "costs": ncs_gym.Report.load(folder / "trained.json"),
        "sweep": ncs_gym.Sweep.load(folder / "sweep-linear.json"),
        "model": ncs_gym.load_model(folder / "linear.npz"),
        "policy": ncs_gym.make_policy(folder / "trained"),
    }


LAG = {"A": -0.5, "B": 1, "continuous": True, "dt": 0.1, "initial_state": 0, "network": [0.6, 0.4]}
STEP = LAG | {"setpoints": [(5, 2.0)], "loads": [(100, -0.3)], "min_input": -1, "max_input": 4}


def with_setpoints():
    settings = STEP | {"C": [0], "sensor_noise_std": 0.01, "acknowledge": True}
    names = ["ol", "vci", "pc", "optimal"]
    return ncs_gym.evaluate(names, "NetworkedLinear-v0", 5, settings=settings, per_episode=True)


def analyses():
    """A case for each way in which `analyze` comes to a verdict."""
    own = {f"gain {gain}": scipy.signal.lti([gain], [1]) for gain in (2, 30)}
    held = LAG | {"initial_state": 1, "sequence_length": 1, "when_empty": "hold"}
    cases = {
        "plain": (["vci", "optimal-finite"], LAG),
        "a sensor link": ("vci", LAG | {"sensor_network": 1}),
        "a trace": (own, held | {"network": {"trace": "trace.csv"}}),
        "one_of": (own, held | {"network": {"one_of": [0, 3]}}),
        "vary": (["vci", "vci-filter"], LAG | {"vary": {"input_gain": (0.5, 2)}}),
        "set-points": (own, held | STEP),
    }
    return {
        case: ncs_gym.analyze(
            policies, "NetworkedLinear-v0", settings=settings, packet_lengths=False
        ).to_dict()
        for case, (policies, settings) in cases.items()
    }
