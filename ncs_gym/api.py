"""Most of the public calls: each checks its arguments, and hands the work to a folder."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv

from ncs_gym import storage
from ncs_gym.agents.interface import without_network
from ncs_gym.agents.names import (
    PoliciesLike,
    PolicyLike,
    is_controller,
    name_policies,
    share_options,
)
from ncs_gym.agents.route import policy_for, user_policy
from ncs_gym.agents.saved_models import SavedWrappers, Statistics
from ncs_gym.agents.trained import TrainedPolicy
from ncs_gym.analysis.exact import Design, analyze_designs
from ncs_gym.analysis.report import Analysis
from ncs_gym.checks import (
    Array,
    DefaultInt,
    FilePath,
    InputError,
    Settings,
    as_integer,
    as_number,
    check_names,
    is_default,
    require,
)
from ncs_gym.controllers import Controller, LinearPolicy, make_controller
from ncs_gym.controllers.mpc import NO_LAW
from ncs_gym.envs.registry import DEFAULT_ENV, SUITE, check_env_id
from ncs_gym.envs.seeds import MAX_SEED, episode_keys, first_episode_seed
from ncs_gym.evaluation.episode import Episode, Realisation, as_env_seed, record_episode
from ncs_gym.evaluation.harness import evaluate as evaluate  # sweeps use it too
from ncs_gym.evaluation.placing import Venue, open_venue, place_policies, scenario_for
from ncs_gym.leaderboard.benchmark import MAX_SEEDS, Summary, run_benchmark
from ncs_gym.leaderboard.board import Board
from ncs_gym.leaderboard.results import ResultsFolder
from ncs_gym.learning.recipes import RECIPES, Recipe
from ncs_gym.learning.run import RunSpec
from ncs_gym.loop.loop import MAX_BATCH
from ncs_gym.networks.settings import NetworkLike
from ncs_gym.prediction.models.linear import LinearModel, fit_linear
from ncs_gym.prediction.models.load import MODEL_KINDS
from ncs_gym.prediction.models.neural import NeuralModel
from ncs_gym.prediction.models.neural_fit import NEURAL_STEPS, Steps, check_steps, fit_neural
from ncs_gym.reports.progress import Progress, no_progress, shown_unless_given
from ncs_gym.user_envs.borrowing import frozen_statistics
from ncs_gym.user_envs.containers import descriptions
from ncs_gym.user_envs.resolve import EnvLike, ResolvedEnv, any_id, id_with_network
from ncs_gym.user_envs.scenario import Scenario
from ncs_gym.user_envs.wrapper_list import wrapper_names

if TYPE_CHECKING:
    from torch import Tensor

    from ncs_gym.sb3.vec_env import NativeVecEnv

_TRAINING_MODULES = ("stable_baselines3", "sb3_contrib", "filelock")


def analyze(
    policies: PolicyLike | Array | Sequence[PolicyLike | Array] | Mapping[str, PolicyLike | Array],
    env: EnvLike | None = None,
    *,
    settings: Settings | None = None,
    options: Settings | None = None,
    packet_lengths: bool = True,
    progress: Progress = no_progress,
) -> Analysis:
    """Compute the expected costs and the stability of linear controllers.

    Stable means mean-square stable: the state's variance stays bounded. The costs and the radius
    come from theory. It also simulates, to judge what the theory leaves out, such as input limits.

    Args:
        policies: One policy, a list, or a dict by name. Each is a controller or its name, a
            python-control or SciPy system, a trained linear policy, or a NumPy gain L for action =
            L·observation.
        env: The id of one of ncs-gym's envs, or an env made from it. The default is
            `NetworkedPendulum-v0`.
        settings: Keywords of the env, such as {"network": "B"}.
        options: Options for the reference controllers, as in `make_policy`. Each gets those that it
            takes.
        packet_lengths: Whether also to find how long packets must be, for controllers given by
            name. This takes most of the time.
        progress: Called as progress(done, total) while the work goes on.

    Returns:
        A report to print. `analysis[name]` holds one policy's figures.

    Raises:
        InputError: If a policy is not linear, or the problem is past a size limit.

    Examples:
        >>> ncs_gym.analyze("vci", packet_lengths=False)["vci"].verdict
        'stable'
    """
    agents = name_policies(policies)
    scenario = scenario_for(agents.values(), env, settings)
    options_by_name = share_options(agents, options or {})
    designs = {
        name: _design(name, agent, scenario, options_by_name[name])
        for name, agent in agents.items()
    }
    return analyze_designs(
        designs, scenario, options=options, packet_lengths=packet_lengths, progress=progress
    )


def _design(name: str, agent: object, scenario: Scenario, options: Settings) -> Design:
    if is_controller(agent):
        if agent == "mpc":
            raise InputError(NO_LAW)
        return lambda task: make_controller(agent, task, scenario.horizon, **options)
    if isinstance(agent, np.ndarray | list):
        return LinearPolicy(scenario.task, agent)
    policy, _ = policy_for(agent, scenario.make_env(), options={})
    if isinstance(policy, TrainedPolicy):
        return policy.as_linear(scenario.task)
    if not isinstance(policy, Controller):
        raise InputError(
            f"exact costs need a linear controller, and {name} is not one: use evaluate"
        )
    return policy


def show(
    policies: PoliciesLike,
    out: FilePath,
    env: EnvLike | None = None,
    seed: int | None = None,
    *,
    settings: Settings | None = None,
    options: Settings | None = None,
    vecnormalize: Statistics = None,
    frame_stack: int | None = None,
) -> None:
    """Draw one episode under each policy, with the same delays and noise. Needs the `plot` extra.

    With set-points, a figure also shows each policy's response without the network.

    Args:
        policies: As for `evaluate`.
        out: The file to write: a figure (.png, .svg or .pdf) or an animation (.gif). Behind
            `networked`, the figure is a timeline of the packets, and the animation films the env
            with the policies side by side.
        env: An id or an env. The default is `NetworkedPendulum-v0`.
        seed: The episode is that of `env.reset(seed=seed)`. The default is the paper's example run,
            where that fits the env.
        settings: Keywords of the env, such as {"network": "B"}.
        options: Options for the reference controllers, as in `make_policy`. Each gets those that it
            takes.
        vecnormalize: For a saved Stable-Baselines3 model, as in `make_policy`.
        frame_stack: For such a model, how many frames its `VecFrameStack` had.

    Raises:
        InputError: If the file's ending is unknown, or an animation would be too long.

    Examples:
        >>> ncs_gym.show(["vci", "ol"], "episode.png")
        >>> Path("episode.png").exists()
        True
    """
    path = storage.check_writable(out, [*storage.PICTURES, ".gif"])
    is_animation = path.suffix.lower() == ".gif"
    saved_wrappers = SavedWrappers(vecnormalize, frame_stack)
    agents, options = saved_wrappers.around(name_policies(policies), options or {})
    require("show", "matplotlib")
    from ncs_gym.plots import episodes, films, save, timeline

    ids = functools.partial(id_with_network, render_mode="rgb_array")
    with open_venue(env, settings, agents.values(), allow_wrappers=False, ids=ids) as venue:
        placement = place_policies(agents, venue, options)
        if venue.scenario is not None:
            realisation = Realisation.of(venue.scenario, seed)
            if is_animation:
                episodes.save_animation(placement.on_task, realisation, path)
            else:
                twins = _without_network(agents, realisation, options)
                save(episodes.episode_figure(placement.on_task, realisation, twins), path)
        elif is_animation:
            films.save_films(placement.in_env, venue.envs[0], as_env_seed(seed), path)
        else:
            save(timeline.timeline_figure(placement.in_env, venue.envs[0], as_env_seed(seed)), path)


def _without_network(
    agents: Mapping[str, object], realisation: Realisation, options: Settings
) -> dict[str, Episode]:
    """With set-points, each agent's response on ideal links. Named controllers are redesigned."""
    task = realisation.scenario.task
    if task.tracking is None:
        return {}
    ideal = dataclasses.replace(realisation.scenario, task=task.with_ideal_links)
    no_delays = {**(realisation.options or {}), "delays": None}
    twin = dataclasses.replace(realisation, scenario=ideal, options=no_delays)
    policies = place_policies(agents, Venue(ideal, envs=[]), options).on_task
    return {name: record_episode(policy, twin) for name, policy in policies.items()}


def make_sb3_env(
    env: str | VectorEnv[Any, Any, Any] = DEFAULT_ENV,
    n_envs: int | None = None,
    seed: int | None = None,
    **settings: Any,
) -> "NativeVecEnv":
    """Make a Stable-Baselines3 `VecEnv` that steps all its envs as one batch.

    Args:
        env: The id of one of ncs-gym's envs or, to add wrappers, a vector env that was made with
            `autoreset_mode="SameStep"`.
        n_envs: With an id, how many envs.
        seed: The seed of the first reset.
        **settings: With an id, the env's keywords.

    Returns:
        The `VecEnv`. It logs episode returns by itself, so it needs no `Monitor`.

    Raises:
        InputError: If a vector env comes with keywords, or has another autoreset mode.

    Examples:
        >>> ncs_gym.make_sb3_env("NetworkedPendulum-v0", 8, network="B").reset().shape
        (8, 59)
    """
    require("a Stable-Baselines3 VecEnv", "stable_baselines3")
    from ncs_gym.sb3.vec_env import NativeVecEnv, make_native_vec_env

    if isinstance(env, str):
        vec_env = make_native_vec_env(env, 1 if n_envs is None else n_envs, settings)
    elif not isinstance(env, VectorEnv) or n_envs is not None or settings:
        raise InputError("give an env id with n_envs and keywords, or a vector env alone")
    else:
        vec_env = NativeVecEnv(env)
    if seed is not None:
        vec_env.seed(seed)
    return vec_env


def train(
    recipe: str | Recipe,
    out: FilePath,
    env: EnvLike = DEFAULT_ENV,
    seed: int = 0,
    *,
    settings: Settings | None = None,
    steps: int | None = None,
    resume: bool = False,
    tensorboard: FilePath | None = None,
    progress: Progress = no_progress,
) -> TrainedPolicy:
    """Train a policy with a recipe. Needs the `sb3` extra.

    Args:
        recipe: A name in `ncs_gym.RECIPES`, such as "apg", or your own `Recipe`.
        out: A folder, which holds the best policy so far at every moment.
        env: The id of one of ncs-gym's envs, or an env made from it.
        seed: The seed of the training run.
        settings: Keywords of the env, such as {"network": "B"}.
        steps: How many env steps to train for. The default is the recipe's.
        resume: Whether to go on with an interrupted run in `out`.
        tensorboard: A folder for TensorBoard's logs. Needs the `tensorboard` extra.
        progress: Called as progress(done, total) while the work goes on.

    Returns:
        The best policy of the run. It acts in the plain env, and `evaluate` takes it or its folder.

    Raises:
        InputError: If `out` already holds a run, or, with `resume`, a run with other arguments.

    Examples:
        >>> policy = ncs_gym.train("ars-residual", "run", steps=10_000)
        >>> policy.training.finished
        True
    """
    run = RunSpec.of(Scenario.of(env, settings), recipe, seed, steps)
    require("training", *_TRAINING_MODULES)
    from ncs_gym.learning.training import run_training

    return run_training(run, Path(out), resume=resume, progress=progress, tensorboard=tensorboard)


def differentiable_costs(
    module: Callable[["Tensor"], "Tensor"],
    env: EnvLike = DEFAULT_ENV,
    episodes: int = 256,
    seed: int = 0,
    *,
    settings: Settings | None = None,
) -> "Tensor":
    """Compute each episode's cost under a torch module, ready for `backward()`.

    A clipped action and the extra cost of a crash have no gradient.

    Args:
        module: Maps a batch of observations to a batch of actions.
        env: The id of one of ncs-gym's envs, or an env made from it.
        episodes: How many to play.
        seed: The episodes are those that `evaluate` takes for this seed.
        settings: Keywords of the env, such as {"network": "B"}.

    Returns:
        A tensor of shape (episodes,).

    Raises:
        InputError: If the module does not fit the env's spaces.

    Examples:
        >>> import torch
        >>> policy = torch.nn.Linear(59, 11)
        >>> ncs_gym.differentiable_costs(policy, episodes=8).log().mean().backward()
        >>> policy.weight.grad.shape
        torch.Size([11, 59])
    """
    scenario = Scenario.of(env, settings)
    episodes = as_integer("episodes", episodes, 1, MAX_BATCH)
    require("gradients through the loop", "torch")
    from ncs_gym.learning.gradients import costs_under

    keys = episode_keys(first_episode_seed(seed), episodes)
    return costs_under(module, scenario.task, keys, scenario.horizon)


def benchmark(
    out: FilePath,
    envs: Sequence[str] = tuple(SUITE),
    recipes: Sequence[str | Recipe] = tuple(RECIPES),
    seeds: int = 5,
    *,
    settings: Settings | None = None,
    steps: int | None = None,
    episodes: int = 10_000,
    seed: int = 0,
    cluster: str | None = None,
    jobs: int | None = None,
    progress: Progress = no_progress,
) -> Summary:
    """Train each recipe on each env with several seeds, and write a leaderboard.

    It needs the `sb3` extra, and takes some hours of one core with the defaults.

    Args:
        out: The folder for the results. Runs that it already holds are skipped.
        envs: The ids of the tasks.
        recipes: Names in `ncs_gym.RECIPES`, or your own recipes.
        seeds: How many training seeds, counted from 0.
        settings: Keywords of the env, such as {"network": "B"}.
        steps: How many env steps each run trains for. The default is its recipe's.
        episodes: How many episodes the final evaluation plays.
        seed: Chooses the episodes of the final evaluation.
        cluster: "dask:ADDRESS" or "ray:ADDRESS", to run the jobs on a cluster that is up.
        jobs: Without a cluster, how many local processes. The default is one for each core.
        progress: Called as progress(done, total) while the work goes on.

    Returns:
        Which jobs were trained, were skipped or failed, and the leaderboard's path.

    Raises:
        InputError: If `out` holds results with other settings, or the cluster is out of reach.

    Examples:
        >>> small = {"seeds": 1, "steps": 10_000, "episodes": 20, "jobs": 1}
        >>> done = ncs_gym.benchmark("board", ["NetworkedPendulumShort-v0"], ["ars"], **small)
        >>> done.leaderboard.name, done.failed
        ('LEADERBOARD.md', {})
    """
    seeds = as_integer("seeds", seeds, 1, MAX_SEEDS)
    scenarios = [Scenario.of(check_env_id(env), settings) for env in _listed(envs)]
    runs = [
        RunSpec.of(scenario, recipe, training_seed, steps)
        for recipe in _listed(recipes)
        for scenario in scenarios
        for training_seed in range(seeds)
    ]
    require("a benchmark", *_TRAINING_MODULES, "loky")
    return run_benchmark(
        runs,
        Path(out),
        episodes=episodes,
        seed=seed,
        cluster=cluster,
        jobs=jobs,
        progress=progress,
        draw=_draw_board,
    )


def _draw_board(folder: ResultsFolder) -> None:
    """Saves the leaderboard's figure. Without the `plot` extra, the page goes without one."""
    if importlib.util.find_spec("matplotlib") is None:
        folder.figure.unlink(missing_ok=True)
        return
    from ncs_gym.plots import save
    from ncs_gym.plots.board import board_figure

    save(board_figure(Board.of(folder)), folder.figure)


def _listed(values: str | Recipe | Sequence[Any]) -> Sequence[Any]:
    return [values] if isinstance(values, str | Recipe) else values


_LINEAR_STEPS = DefaultInt(5000)


def fit_model(
    env: EnvLike,
    policy: PolicyLike | None = None,
    *,
    steps: Steps = _LINEAR_STEPS,
    seed: int = 0,
    exploration: float = 0.1,
    kind: Literal["linear", "neural"] = "linear",
    network: NetworkLike = "A",
    vecnormalize: Statistics = None,
    frame_stack: int | None = None,
    progress: Progress | None = None,
) -> LinearModel | NeuralModel:
    """Learn to predict an env's next observation, and warn if the model is poor.

    Args:
        env: A single Gymnasium env, its id, or a function that makes it. If it is behind
            `networked`, the env beneath is used.
        policy: Acts while the data are gathered, so that the model is good where that policy goes.
            Without one, the actions are random.
        steps: How many env steps to learn from. The default is 5,000 for a linear model, and
            200,000 for a neural one. With "auto", a neural fit goes on until the policy bears the
            network, or more data stop helping.
        seed: Fixes the data and the fit.
        exploration: For a linear model, the share of a random action that is mixed into each.
        kind: "linear" or "neural". A neural fit needs torch, and takes some minutes.
        network: For a neural model, the network that it will be used on. Most of its data come from
            the predicting controllers over that network.
        vecnormalize: For a saved Stable-Baselines3 model, as in `make_policy`.
        frame_stack: For such a model, how many frames its `VecFrameStack` had.
        progress: Called as progress(done, total) while the work goes on.

    Returns:
        A function from batches of observations and actions to the next observations. Print it for
        its errors, and pass it as the `model` of a controller or of `sweep`.

    Raises:
        InputError: If the env's observations do not suit the kind, as images suit neither.

    Examples:
        >>> model = ncs_gym.fit_model(gym.make("CartPole-v1"))
        >>> model(np.zeros((3, 4)), np.ones(3)).shape
        (3, 4)
    """
    check_names("kind", [kind], MODEL_KINDS)
    check_steps("steps", steps)
    saved_policy = SavedWrappers(vecnormalize, frame_stack).around_one(policy)
    seed = as_integer("seed", seed, 0, MAX_SEED)
    exploration = as_number("exploration", exploration, positive=True, high=1)
    whole_env = ResolvedEnv(env, ids=any_id).env
    if not isinstance(whole_env, gym.Env):
        raise InputError("fit_model takes a single env, as from gym.make")
    inner_env, interface = without_network(whole_env)
    if not isinstance(inner_env.action_space, spaces.Box | spaces.Discrete):
        raise InputError("fit_model needs Box or Discrete actions")
    agent = None
    if policy is not None:
        agent, _ = user_policy(saved_policy, interface, env_for_factory=inner_env)
    if kind == "linear":
        steps = _LINEAR_STEPS if steps == "auto" else steps
        with frozen_statistics(inner_env):
            return fit_linear(inner_env, agent, steps=steps, seed=seed, exploration=exploration)

    require("a neural model", "torch")
    if is_default(steps):
        steps = NEURAL_STEPS
    link = {"network": network, "dt": interface.dt}
    if "Networked" in wrapper_names(whole_env):
        link["default_input"] = descriptions(whole_env)[0].keywords.get("default_input")
    with shown_unless_given(progress, "fit_model") as progress, frozen_statistics(inner_env):
        return fit_neural(inner_env, agent, link, steps=steps, seed=seed, progress=progress)
