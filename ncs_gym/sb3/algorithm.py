"""The rollouts and the update of `PacketPPO`."""

import dataclasses
import warnings
from collections import deque
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.utils import LinearSchedule, explained_variance
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor, nn

from ncs_gym import storage
from ncs_gym.checks import Array, InputError, as_integer, as_number, check_names
from ncs_gym.sb3 import returns, scales
from ncs_gym.sb3.episodes import Episodes, Rollout, Step
from ncs_gym.sb3.policy import PacketPolicy
from ncs_gym.sb3.tuning import TUNING
from ncs_gym.sb3.vec_env import make_native_vec_env
from ncs_gym.user_envs.containers import remote_of
from ncs_gym.user_envs.packet_layout import PacketLayout, no_packets

MAX_STORED_NUMBERS = 500_000_000


class _Samples(NamedTuple):
    """What the gradient steps need, a row for each step that teaches."""

    sent_features: Tensor
    means: Tensor
    noise: Tensor
    deviation: Tensor
    credited: Tensor
    advantages: Tensor
    features: Tensor
    last_ages: Tensor
    targets: Tensor


def _as_sb3_env(env: GymEnv | str) -> GymEnv:
    if isinstance(env, gym.vector.VectorEnv):
        raise InputError("PacketPPO takes no Gymnasium vector env: use ncs_gym.make_sb3_env")
    if not isinstance(env, str):
        return env
    if env in gym.registry and str(gym.spec(env).entry_point).startswith("gymnasium."):
        raise no_packets()
    return make_native_vec_env(env, TUNING.envs, {})


class PacketPPO(OnPolicyAlgorithm):
    """PPO for an env whose actions are packets, as a Stable-Baselines3 algorithm.

    It needs no model, no tuning and no `VecNormalize`. Its learning rate, horizon and scales follow
    the share of `learn`'s steps that remains, so give all the steps in one call. With a sensor link
    the policy has a memory: pass the `state` that `predict` returns to its next call.

    Args:
        policy: "MlpPolicy".
        env: The id of one of ncs-gym's envs, of which it makes a batch of 256. Or a `VecEnv`, or a
            single env: one of ncs-gym's, or any with Box actions behind `networked`.
        learning_rate: A number, or a function of the share of the run that remains. The default
            falls from 0.002 to 0.
        n_steps: The steps of each env between two updates. The default makes 16,384 in all.
        batch_size: The samples of one gradient step.
        n_epochs: How often an update goes through its samples.
        gamma: The discount, which is reached after a quarter of the run.
        gae_lambda: The λ of the generalised advantage estimate.
        clip_range: How far an update may change an action's probability.
        stats_window_size: Over how many episodes the log averages.
        tensorboard_log: A folder for TensorBoard's log.
        policy_kwargs: It may hold `net_arch`, the widths of the hidden layers: a list, or
            {"pi": [64, 64], "vf": [128, 128]}, which is the default.
        verbose: 1 prints the log.
        seed: Fixes the first weights, the noise and the env's episodes.
        device: Where torch computes.

    Raises:
        InputError: If the age does not tell which entry acted: with `blend`, `stamped=False`,
            `send_every` or `request_at`. Also if a wrapper changes the packets, or the inputs that
            an observation shows. That may come to light only in the first steps of `learn`.

    Examples:
        >>> model = PacketPPO("MlpPolicy", "NetworkedPendulum-v0").learn(20_000)
        >>> model.predict(np.zeros(59))[0].shape
        (11,)
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": PacketPolicy}
    policy: PacketPolicy  # type: ignore[assignment]
    rollout_buffer: Rollout  # type: ignore[assignment]
    _last_obs: Any  # an array, where Stable-Baselines3 allows more

    def __init__(
        self,
        policy: str | type[PacketPolicy],
        env: GymEnv | str,
        learning_rate: float | Schedule | None = None,
        n_steps: int | None = None,
        batch_size: int = 1024,
        n_epochs: int = 2,
        gamma: float = 0.995,
        gae_lambda: float = 0.85,
        clip_range: float = 0.2,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        env = _as_sb3_env(env)
        # `load` may give no env, and then has all the settings in its file.
        layout = None if env is None else PacketLayout.of(env)
        if n_steps is None:
            n_steps = max(TUNING.rollout_size // getattr(env, "num_envs", 1), 1)
        if as_number("gamma", gamma, high=1) == 1:
            raise InputError("gamma must be below 1, as an episode's time limit is not its end")
        if learning_rate is None:
            learning_rate = LinearSchedule(TUNING.first_learning_rate, end=0.0, end_fraction=1.0)
        elif not callable(learning_rate):
            as_number("learning_rate", learning_rate)
        policy_kwargs = dict(policy_kwargs or {})
        check_names("key of policy_kwargs", policy_kwargs, ["net_arch"])
        if isinstance(policy_kwargs.get("net_arch"), dict):
            check_names("key of net_arch in policy_kwargs", policy_kwargs["net_arch"], ["pi", "vf"])
        super().__init__(
            policy,  # type: ignore[arg-type]
            env,
            learning_rate=learning_rate,
            n_steps=as_integer("n_steps", n_steps, 1, MAX_STORED_NUMBERS),
            gamma=gamma,
            gae_lambda=as_number("gae_lambda", gae_lambda, high=1),
            ent_coef=0.0,
            vf_coef=1.0,
            max_grad_norm=TUNING.max_grad_norm,
            use_sde=False,
            sde_sample_freq=-1,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
            _init_setup_model=False,
        )
        self.batch_size = as_integer("batch_size", batch_size, 1, MAX_STORED_NUMBERS)
        self.n_epochs = as_integer("n_epochs", n_epochs, 1, 1000)
        self.clip_range = as_number("clip_range", clip_range, positive=True)
        if layout is not None:
            self.policy_kwargs["layout"] = dataclasses.asdict(layout)
            self.policy_kwargs["format_version"] = storage.FORMAT_VERSIONS["packet-ppo"]
        if _init_setup_model:
            self._setup_model()

    @staticmethod
    def _wrap_env(env: GymEnv | str, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        """The env as a `VecEnv`. An id becomes a batch, so `load` and `set_env` take ids too."""
        return OnPolicyAlgorithm._wrap_env(_as_sb3_env(env), verbose, monitor_wrapper)

    def _setup_model(self) -> None:
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self.policy = self.policy_class(  # type: ignore[assignment]
            self.observation_space, self.action_space, self.lr_schedule, **self.policy_kwargs
        ).to(self.device)
        self.rollout_buffer = Rollout()
        self._episodes: Episodes | None = None
        self._noise_free_returns: deque[float] = deque(maxlen=self._stats_window_size)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_episodes", "_noise_free_returns"]

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        tb_log_name: str = "run",
        progress_bar: bool = False,
    ) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise InputError("this model has no env to learn in: pass one to load or set_env")
        self._check_env(self.env)
        if reset_num_timesteps or self._last_obs is None or self._episodes is None:
            self._last_obs = None  # which resets the env
            self._episodes = Episodes(self.policy, self.env)
        if tb_log_name == "OnPolicyAlgorithm":
            tb_log_name = "PacketPPO"
        prepared = super()._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        # Our own envs show deviations already.
        if not self.policy.value_unit and remote_of(self.env) is not None:
            scales.set_origin(self.policy, self._last_obs)
        return prepared

    def _check_env(self, env: VecEnv) -> None:
        layout = PacketLayout.of(env)
        if layout != self.policy.layout:
            raise InputError(
                f"this model is for {self.policy.layout}, and the env has {layout}: make a new one"
            )
        stored = (3 * self.n_steps + layout.reach) * env.num_envs * len(self.policy.scale)
        if stored > MAX_STORED_NUMBERS:
            raise InputError(
                f"PacketPPO would hold {stored:,} numbers, over its limit of {MAX_STORED_NUMBERS:,}"
                ": use a shorter sequence_length, fewer envs or a smaller n_steps"
            )
        if env.num_envs < TUNING.noise_free_every:
            advice = "ncs_gym.make_sb3_env(id, 256, **keywords)"
            if remote_of(env) is not None:
                advice = "make_vec_env(function, 64)"
            warnings.warn(
                f"PacketPPO needs millions of steps, which are slow in a batch of {env.num_envs}: "
                f"pass a larger one, such as {advice}",
                stacklevel=4,
            )

    def collect_rollouts(  # type: ignore[override]
        self, env: VecEnv, callback: BaseCallback, rollout_buffer: Rollout, n_rollout_steps: int
    ) -> bool:
        """Fill the buffer. It returns False if a callback has stopped the run."""
        episodes = self._episodes
        assert episodes is not None
        episodes.history = self.policy.history()
        rollout_buffer.reset()
        callback.on_rollout_start()
        for n_steps in range(n_rollout_steps):
            features, packets = episodes.send(self._last_obs)
            actions = self.policy.as_actions(packets)
            new_obs, rewards, dones, infos = env.step(actions)
            self.num_timesteps += env.num_envs

            ages = np.array([info["age"] for info in infos])
            played = episodes.played(ages)
            is_noise_free = episodes.is_noise_free
            ended = np.flatnonzero(dones).tolist()
            cut_short = [index for index in ended if infos[index].get("TimeLimit.truncated")]
            terminated = dones.copy()
            terminated[cut_short] = False
            step = Step(
                features=features,
                last_ages=episodes.last_ages,
                ages=ages,
                rewards=rewards,
                dones=dones,
                terminated=terminated,
                is_noise_free=is_noise_free,
                played=played,
            )
            rollout_buffer.steps.append(step)
            episodes.advance(played, ages, infos)

            if cut_short:
                final = np.array(new_obs)
                final[ended] = [infos[index]["terminal_observation"] for index in ended]
                final_features, _ = episodes.see(final)
                rollout_buffer.cut_short.append((n_steps, cut_short, final_features[cut_short]))
            for index in np.flatnonzero(dones & is_noise_free):
                if "episode" in infos[index]:
                    self._noise_free_returns.append(infos[index]["episode"]["r"])
            episodes.restart(dones)
            self._update_info_buffer(infos, dones)
            self._last_obs = new_obs
            self._last_episode_starts = dones

            callback.update_locals(locals())
            if not callback.on_step():
                return False

        rollout_buffer.last_features, _ = episodes.see(self._last_obs)
        rollout_buffer.last_ages = episodes.last_ages
        if self._noise_free_returns:
            self.logger.record("rollout/noise_free_ep_rew_mean", np.mean(self._noise_free_returns))
        callback.on_rollout_end()
        return True

    def train(self) -> None:
        """Update the policy once, from the last rollout."""
        rollout = self.rollout_buffer.stacked()
        if not (np.isfinite(rollout.rewards).all() and np.isfinite(rollout.features).all()):
            raise InputError("the env gave a reward or an observation that is not a finite number")
        self._update_learning_rate(self.policy.optimizer)
        self._lengthen_horizon()
        policy = self.policy
        assert self.env is not None and self._episodes is not None
        is_first = not policy.value_unit
        if is_first and scales.lower_drowning_noise(policy, rollout):
            self._last_obs = self.env.reset()
            self._episodes = Episodes(policy, self.env)
            return
        rollout = returns.as_shortfalls(policy, rollout)
        with torch.no_grad():
            if is_first:
                scales.set_first_scales(policy, rollout)
            nearness = scales.nearness_of(policy, rollout.features, self._episodes.starts)
            scales.adapt_noise(policy, rollout, nearness, self._progress)
            if is_first or self._progress < TUNING.scales_adapt_for:
                scales.adapt_scales(policy, rollout, nearness, self.gamma)
            values, targets, advantages = returns.estimates(
                policy, self.rollout_buffer, rollout, self.gae_lambda
            )
        explained = explained_variance(values.ravel(), targets.ravel())
        self.logger.record("train/std", policy.noise.mean().item())
        self.logger.record("train/explained_variance", explained)

        played = rollout.played
        teaches = ~rollout.is_noise_free
        if not teaches.any():
            return

        def rows(array: Array) -> Tensor:
            return policy.tensor(array[teaches])

        weights = returns.when_sent(nearness, played) * played.credited.any(axis=-1)
        samples = _Samples(
            sent_features=rows(played.features),
            means=rows(played.means),
            noise=rows(played.noise),
            deviation=rows(played.deviation),
            credited=rows(played.credited),
            advantages=returns.standardised(policy, rows(advantages), rows(weights)),
            features=rows(rollout.features),
            last_ages=rows(rollout.last_ages),
            targets=rows(targets).float(),
        )
        count = len(samples.targets)
        for _ in range(self.n_epochs):
            for batch in torch.randperm(count).tensor_split(max(count // self.batch_size, 1)):
                self._descend(_Samples(*(field[batch] for field in samples)))
        self._n_updates += self.n_epochs

    @property
    def _progress(self) -> float:
        return min(1 - self._current_progress_remaining, 1)

    def _lengthen_horizon(self) -> None:
        """Raise the discount. It never falls, which would spoil a policy in a second `learn`."""
        last = 1 / (1 - self.gamma)
        share = min(self._progress / TUNING.horizon_grows_for, 1)
        horizon = TUNING.first_horizon * (last / TUNING.first_horizon) ** share
        self.policy.horizon.clamp_(min=horizon, max=last)
        self.logger.record("train/horizon", self.policy.horizon.item())

    def _descend(self, samples: _Samples) -> None:
        """PPO's clipped objective for the entries that acted, and least squares for the critic."""
        policy = self.policy
        shift = samples.means - policy(samples.sent_features).view_as(samples.means)
        squares_gained = samples.noise.square() - (samples.noise + shift).square()
        log_ratios = (squares_gained / (2 * samples.deviation.square())).sum(dim=-1)
        ratio = (log_ratios * samples.credited).sum(dim=-1).clamp(max=TUNING.log_ratio_limit).exp()
        clipped = ratio.clamp(1 - self.clip_range, 1 + self.clip_range)
        gain = torch.minimum(ratio * samples.advantages, clipped * samples.advantages).mean()
        predicted = policy.log_values(samples.features, samples.last_ages)
        value_loss = nn.functional.mse_loss(predicted, samples.targets)

        policy.optimizer.zero_grad()
        (value_loss - gain).backward()
        actor_parameters = [*policy.linear.parameters(), *policy.network.parameters()]
        nn.utils.clip_grad_norm_(actor_parameters, self.max_grad_norm)
        policy.optimizer.step()
        self.logger.record_mean("train/value_loss", value_loss.item())
        self.logger.record_mean("train/clip_fraction", (ratio != clipped).float().mean().item())
