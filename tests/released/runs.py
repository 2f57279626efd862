"""The small runs that a release stores, and that later releases must go on with."""

import dataclasses

import ncs_gym

ENV, SETTINGS = "NetworkedPendulumShort-v0", {"max_episode_steps": 20}


def recipe(name):
    whole = ncs_gym.RECIPES[name]
    tiny = {"policy_kwargs": {"net_arch": [4]}, "batch_size": 32}
    changes = {
        "ARS": {"n_delta": 4},
        "PPO": tiny | {"n_steps": 8},
        "PacketPPO": tiny | {"n_steps": 8},
        "SAC": tiny | {"learning_starts": 32, "buffer_size": 64},
    }[whole.algorithm]
    return dataclasses.replace(whole, envs=8, steps=640, parameters=whole.parameters | changes)


def train(name, out, **more):
    return ncs_gym.train(recipe(name), out, ENV, settings=SETTINGS, **more)


def train_on(name, out, settings):
    return ncs_gym.train(recipe(name), out, "NetworkedLinear-v0", settings=settings)


def benchmark(out, seeds):
    recipes = [recipe("ars-residual")]
    return ncs_gym.benchmark(out, ENV, recipes, seeds, settings=SETTINGS, episodes=20, jobs=1)
