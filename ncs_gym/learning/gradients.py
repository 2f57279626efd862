"""Episodes under a torch module, with gradients. The env's own loop runs them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from ncs_gym.checks import Array, InputError
from ncs_gym.loop.adjoint import TapedLoop
from ncs_gym.loop.loop import as_actions
from ncs_gym.loop.task import Task

Act = Callable[[torch.Tensor], torch.Tensor]
"""A function from a batch of observations to their packets."""


class Unrolled(NamedTuple):
    costs: torch.Tensor
    """Each episode's cost, crashes included: (episodes,)."""
    last_states: torch.Tensor
    """The states at the crash or the end, less the set-point's steady state: (episodes, n)."""
    crashed: Array


def costs_under(module: Act, task: Task, keys: Array, steps: int) -> torch.Tensor:
    if not callable(module):
        raise InputError("module must be a torch module, from a batch of observations to actions")
    like = torch.empty(0)
    if isinstance(module, torch.nn.Module):
        like = next(module.parameters(), like)
    return unroll(module, like=like, task=task, keys=keys, steps=steps).costs


def unroll(act: Act, like: torch.Tensor, task: Task, keys: Array, steps: int) -> Unrolled:
    """Plays the episodes under `act`, whose observations get the type and device of `like`."""
    tape = TapedLoop(task, keys, steps)
    state = torch.from_numpy(tape.loop.state.copy().T)
    observation = torch.from_numpy(tape.loop.observe().T)
    last_states = torch.zeros_like(state)
    costs = []
    for step in range(steps):
        try:
            packets = act(observation.to(like))
        except RuntimeError as error:
            raise InputError(
                f"the module must map observations of {task.observation_size} numbers to actions "
                f"of {task.packet_size}, but fails: {error}"
            ) from error
        if not isinstance(packets, torch.Tensor):
            raise InputError(
                f"the module must return a tensor of actions, not a {type(packets).__name__}"
            )

        alive_before = tape.alive
        state, observation, cost = _Step.apply(tape, step, state, packets.cpu())
        costs.append(cost)
        if tape.alive is not alive_before:  # the tape makes a new array only for a crash
            just_crashed = torch.from_numpy(alive_before & ~tape.alive)
            last_states = torch.where(just_crashed[:, None], state, last_states)
            if not tape.alive.any():
                break
    last_states = torch.where(torch.from_numpy(tape.alive)[:, None], state, last_states)
    return Unrolled(torch.stack(costs).sum(dim=0), last_states, crashed=~tape.alive)


class _Step(torch.autograd.Function):
    """One step of the loop. The state passes through, so torch goes back over steps in order.

    Tensors have the batch on their first axis, and the tape's arrays on their last.
    """

    @staticmethod
    def forward(
        ctx: Any, tape: TapedLoop, step: int, state: torch.Tensor, packets: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        ctx.tape = tape
        ctx.step = step
        ctx.dtype = packets.dtype
        actions = packets.detach().numpy()
        as_actions(actions, (len(state), tape.task.packet_size))  # only to check them
        next_state, observation, cost = tape.step(actions.T)
        return (
            torch.from_numpy(next_state.T),
            torch.from_numpy(observation.T).to(packets.dtype),
            torch.from_numpy(cost),
        )

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, by_next_state: torch.Tensor, by_observation: torch.Tensor, by_cost: torch.Tensor
    ) -> tuple[None, None, torch.Tensor, torch.Tensor]:
        """Turns the gradients by the results of `forward` into gradients by its arguments."""
        by_state, by_packets = ctx.tape.step_back(
            ctx.step, by_next_state.numpy().T, by_observation.numpy().T, by_cost.numpy()
        )
        return (
            None,  # the tape
            None,  # the step
            torch.from_numpy(by_state.T),
            torch.from_numpy(by_packets.T).to(ctx.dtype),
        )
