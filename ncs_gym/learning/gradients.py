"""Episodes under a torch module, with gradients. The env's own loop runs them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from ncs_gym.checks import Array, InputError
from ncs_gym.loop.adjoint import TapedLoop
from ncs_gym.loop.loop import as_actions
from ncs_gym.loop.task import Task

Act = Callable[[torch.Tensor], torch.Tensor]


class Unrolled(NamedTuple):
    costs: torch.Tensor
    """(episodes,), crashes included."""
    last_states: torch.Tensor
    """(episodes, n), at the crash or after the last step."""
    crashed: Array


def unroll(act: Act, like: torch.Tensor, task: Task, keys: Array, steps: int) -> Unrolled:
    """`act` gets observations with the type and the device of `like`."""
    tape = TapedLoop(task, keys, steps)
    state, observation = (
        torch.from_numpy(own.T) for own in (tape.loop.state.copy(), tape.loop.observe())
    )
    costs, last = [], torch.zeros_like(state)
    for step in range(steps):
        try:
            packets, alive = act(observation.to(like)), tape.alive
        except RuntimeError as error:
            raise InputError(
                f"the module must map observations of {task.observation_size} numbers to actions "
                f"of {task.packet_size}, but fails: {error}"
            ) from error
        if not isinstance(packets, torch.Tensor):
            raise InputError(
                f"the module must return a tensor of actions, not a {type(packets).__name__}"
            )
        state, observation, cost = _Step.apply(tape, step, state, packets.cpu())
        costs.append(cost)
        if tape.alive is not alive:
            last = torch.where(torch.from_numpy(alive & ~tape.alive)[:, None], state, last)
            if not tape.alive.any():
                break
    last = torch.where(torch.from_numpy(tape.alive)[:, None], state, last)
    return Unrolled(torch.stack(costs).sum(dim=0), last, ~tape.alive)


class _Step(torch.autograd.Function):
    """The state passes through, which makes torch go back over the steps in order."""

    @staticmethod
    def forward(
        ctx: Any, tape: TapedLoop, step: int, state: torch.Tensor, packets: torch.Tensor
    ) -> Any:
        ctx.tape, ctx.step, ctx.dtype = tape, step, packets.dtype
        given = packets.detach().numpy()
        as_actions(given, (len(state), tape.task.packet_size))
        following, observation, cost = tape.step(given.T)
        seen = torch.from_numpy(observation.T).to(packets.dtype)
        return torch.from_numpy(following.T), seen, torch.from_numpy(cost)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        by_state, by_packets = ctx.tape.step_back(ctx.step, *(own.numpy().T for own in gradients))
        return (
            None,
            None,
            torch.from_numpy(by_state.T),
            torch.from_numpy(by_packets.T).to(ctx.dtype),
        )


def costs_under(module: Any, task: Task, keys: Array, steps: int) -> torch.Tensor:
    if not callable(module):
        raise InputError("module must be a torch module, from a batch of observations to actions")
    parameters = module.parameters() if isinstance(module, torch.nn.Module) else iter(())
    return unroll(module, next(parameters, torch.empty(0)), task, keys, steps).costs
