"""The constants of `PacketPPO` that its arguments do not set."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    envs: int = 256  # in the batch that is made from an id
    rollout_size: int = 16_384

    # Inputs and their noise are in units of half the action range.
    largest_noise: float = 0.2
    smallest_noise: float = 1e-7
    noise_per_input: float = 2.0  # over the size of the inputs that act without it
    noise_change: float = 0.06  # at most, in a rollout
    drowning: float = 100.0  # the first rollout is redone if noise raises its cost by this factor
    noise_free_every: int = 16  # episodes
    tolerance: float = 1e-3  # between an input as it was sent, and as the env shows it

    # The actor and the critic.
    output_unit: float = 5.0  # in units of the noise
    network_gain: float = 0.25  # so that the linear map keeps pace with the network beside it
    overlap: float = 0.5  # the weight of an output in the next entry, over that in its own
    feature_limit: float = 1e6  # keeps the squares of a diverged plant's states finite
    critic_feature_limit: float = 10.0
    critic_span: int = 4  # longer histories tell the time, which it would mistake for a cause
    quadratic_rank: int = 16

    # What adapts.
    first_horizon: float = 5.0  # steps. A diverging plant's values are finite only for a short one
    horizon_grows_for: float = 0.25  # of the run
    scales_adapt_for: float = 0.4  # of the run. The policy needs time to follow a new scale
    first_steps: int = 16  # of the first episodes, which give the first scales
    offset: float = 2.0  # standard deviations. Starts so far from 0 give a measurement its origin
    age_unit: float = 4.0  # in usual sizes. An age hardly varies, and would act as a restless bias
    near: float = 2.0  # in usual sizes
    memory: float = 0.8  # the weight of the earlier rollouts in a running size

    # The update.
    first_learning_rate: float = 2e-3
    value_unit: float = 0.01  # of a small reward. Smaller values do not count as logarithms
    critic_lambda: float = 0.95  # with a smaller one, the critic lags behind a plant's slow modes
    soft_limit: float = 2.0  # of a relative advantage
    log_ratio_limit: float = 10.0
    max_grad_norm: float = 0.5


TUNING = Tuning()
