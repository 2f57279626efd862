"""Iterative LQR with input limits, for a batch on the last axis. Inputs are in action units.

States and inputs are deviations from the target.

After Tassa, Mansard and Todorov, *Control-limited differential dynamic programming* (2014).
"""

from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.controllers.target import Target
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import jacobians

_STEP_SIZES = np.array([1.0, 0.3, 0.0])[:, None]  # 0 follows the last plan
_LARGEST_STATE = 1e30  # a plan by the LQR stops here, so that it stays finite


class Trajectory(NamedTuple):
    """A plan for each episode: states (steps + 1, n, batch), expected inputs (steps, m, batch)."""

    states: Array
    inputs: Array


class Problem(NamedTuple):
    """What the planner is told of each episode, besides its state."""

    centres: Array
    """c, the older packets' part of each step's expected input: (steps, m, batch)."""
    target: Target


class Planner:
    """Minimises the stage costs plus the LQR value xᵀPx at the end, for v in c + r·[low, high].

    The share w(j) is the chance that the new input u acts at step j, and the centre c(j) what is
    expected otherwise, so v = c + w·u. The room r(j) is at most w(j). A stage costs
    dt·(xᵀQx + w·uᵀRu), plus the price of the variance of the input that acts. Without that term a
    cheap u would undo the older packets by a factor 1 / w, and destabilise the loop.
    """

    def __init__(self, task: Task, shares: Array, rooms: Array) -> None:
        self._task = task
        self._shares = shares
        self._rooms = rooms
        self._input_unit = task.input_unit[:, None]
        self._Q = task.dt * task.Q
        self._P = task.lqr_values
        self._weights, self._scatters = _input_weights(task, shares)
        self._lqr_gain = task.lqr_gain / self._input_unit

    def by_lqr(self, state: Array, problem: Problem, first_step: int = 0) -> Trajectory:
        """A plan from `first_step` on, by the clipped LQR."""
        centres, target = problem
        low, high = self._limits(target)
        states = [state]
        inputs = []
        for centre, share in zip(centres[first_step:], self._shares[first_step:], strict=True):
            x = states[-1]
            v = centre + share * (-self._lqr_gain @ x).clip(low, high)
            next_x = self._next_states(x[:, None], v[:, None], target)[:, 0]
            inputs.append(v)
            states.append(np.where(np.abs(next_x) < _LARGEST_STATE, next_x, x))
        return Trajectory(np.array(states), np.array(inputs))

    def improved(self, plan: Trajectory, state: Array, problem: Problem) -> Trajectory:
        """The plan after one iteration from `state`. An episode where that fails keeps its plan."""
        with np.errstate(all="ignore"):
            changes, gains = self._backward_pass(plan, problem)
            states, inputs, costs = self._forward_pass(
                plan, state, problem, changes=changes, gains=gains
            )
        costs = np.where(costs < np.inf, costs, np.inf)  # argmin would pick a NaN
        best = costs.argmin(axis=0)
        episodes = np.arange(state.shape[1])
        succeeded = costs[best, episodes] < np.inf
        return Trajectory(
            states=np.where(succeeded, states[:, :, best, episodes], plan.states),
            inputs=np.where(succeeded, inputs[:, :, best, episodes], plan.inputs),
        )

    def _limits(self, target: Target) -> tuple[Array, Array]:
        low, high = self._task.action_range
        return low[:, None] - target.actions, high[:, None] - target.actions

    def _next_states(self, states: Array, inputs: Array, target: Target) -> Array:
        """The plant's step, for arrays with an axis for the step sizes before the batch."""
        rest = target.states[:, None]
        actions = inputs + target.actions[:, None]
        stacked = np.concatenate([states + rest, actions * self._input_unit[:, None]])
        stacked = stacked.reshape(len(stacked), 1, -1)
        return self._task.plant.step_together(stacked, imagined=True).reshape(states.shape) - rest

    def _backward_pass(self, plan: Trajectory, problem: Problem) -> tuple[Array, Array]:
        """Each step's change of v, and its gain on the state's deviation."""
        n = self._task.states
        centres, target = problem
        low, high = self._limits(target)
        steps, m, batch = plan.inputs.shape
        changes = np.empty((steps, m, batch))
        gains = np.empty((steps, m, n, batch))
        # Half the gradient and half the Hessian of the cost to go.
        slope = self._P @ plan.states[-1]
        curvature = np.repeat(self._P[:, :, None], batch, axis=2)
        for step in reversed(range(steps)):
            x = plan.states[step]
            v = plan.inputs[step]
            offset = v - centres[step]
            weights = self._weights[step]
            room = self._rooms[step]

            # g and H are that half gradient and half Hessian a step earlier, on [x, v].
            point = np.vstack([x + target.states, (v + target.actions) * self._input_unit])
            J = jacobians(self._task.plant, point, imagined=True)
            J[:, n:] *= self._input_unit
            g = np.einsum("isb,ib->sb", J, slope)
            H = np.einsum("isb,itb->stb", J, np.einsum("ijb,jtb->itb", curvature, J))
            g[:n] += self._Q @ x
            g[n:] += weights @ offset - self._scatters[step] @ centres[step]
            H[:n, :n] += self._Q[:, :, None]
            H[n:, n:] += weights[:, :, None]

            cross = H[n:, :n]
            change, gain = _solve_box_qp(
                H=H[n:, n:],
                cross=cross,
                g=g[n:],
                low=room * low - offset,
                high=room * high - offset,
            )
            changes[step] = change
            gains[step] = gain
            # The free inputs are at their optimum and the others have no gain, so terms cancel.
            slope = g[:n] + np.einsum("usb,ub->sb", cross, change)
            curvature = H[:n, :n] + np.einsum("usb,utb->stb", cross, gain)
        return changes, gains

    def _forward_pass(
        self, plan: Trajectory, state: Array, problem: Problem, *, changes: Array, gains: Array
    ) -> tuple[Array, Array, Array]:
        """The states, inputs and costs of the changed plan, with a step-size axis before batch."""
        steps, m, batch = plan.inputs.shape
        centres, target = problem
        low, high = self._limits(target)
        states = np.empty((steps + 1, len(state), len(_STEP_SIZES), batch))
        inputs = np.empty((steps, m, len(_STEP_SIZES), batch))
        costs = np.zeros(states.shape[2:])
        states[0] = state[:, None]
        for step, weights in enumerate(self._weights):
            x = states[step]
            centre = centres[step][:, None]
            room = self._rooms[step]
            unclipped = plan.inputs[step][:, None] + _STEP_SIZES * changes[step][:, None]
            unclipped += np.einsum("usb,sab->uab", gains[step], x - plan.states[step][:, None])
            offset = (unclipped - centre).clip(room * low[:, None], room * high[:, None])
            inputs[step] = centre + offset
            states[step + 1] = self._next_states(x, inputs[step], target)
            costs += _quadratic(self._Q, x) + _quadratic(weights, offset)
            costs -= 2 * np.einsum("ub,uab->ab", self._scatters[step] @ centres[step], offset)
        return states, inputs, costs + _quadratic(self._P, states[-1])


def _input_weights(task: Task, shares: Array) -> tuple[list[Array], list[Array]]:
    """Each stage's weight and scatter: its input costs dᵀ·weight·d − 2·cᵀ·scatter·d, d = v − c.

    The scatter is BᵀPB, with P the plan's own cost to go on the linearisation.
    """
    A = task.plant.A
    B = task.plant.B * task.input_unit
    P = task.lqr_values
    R = task.dt * task.R * np.outer(task.input_unit, task.input_unit)
    weights = []
    scatters = []
    for share in reversed(shares):
        scatter = B.T @ P @ B
        weight = (R + (1 - share) * scatter) / share
        gain = np.linalg.solve(weight + scatter, B.T @ P @ A)
        closed_loop = A - B @ gain
        P = task.dt * task.Q + gain.T @ weight @ gain + closed_loop.T @ P @ closed_loop
        weights.append(weight)
        scatters.append(scatter)
    return weights[::-1], scatters[::-1]


def _quadratic(form: Array, vectors: Array) -> Array:
    """vᵀ·form·v, for vectors that lie along the first axis."""
    flat = vectors.reshape(len(vectors), -1)
    return np.einsum("ic,ic->c", form @ flat, flat).reshape(vectors.shape[1:])


def _solve_box_qp(
    *, H: Array, cross: Array, g: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The least of ½ dᵀHd + gᵀd for d in [low, high], by active sets; and the free inputs' gain.

    That gain is on the state's deviation δx, which adds cross·δx to g.
    """
    m = len(g)
    if m == 1:
        unclipped = -g / H[0]
        change = unclipped.clip(low, high)
        free = change == unclipped
        return change, -cross / H * free

    # NumPy's solvers take the batch on the first axis.
    H = np.moveaxis(H, -1, 0)
    cross = np.moveaxis(cross, -1, 0)
    g = g.T
    low = low.T
    high = high.T
    is_finite = np.isfinite(H).all(axis=(1, 2), keepdims=True)
    change = np.zeros(g.shape)
    free = np.ones(g.shape, bool)
    for _ in range(2 * m + 2):
        # An input at its limit gets the equation that it stays there, with no gain.
        matrix = np.where(free[:, :, None] & is_finite, H, np.eye(m))
        for_change = np.where(free, -g, change)[..., None]
        for_gain = -cross * free[..., None]
        right_sides = np.concatenate([for_change, for_gain], axis=2)
        try:
            solution = np.linalg.solve(matrix, right_sides)
        except np.linalg.LinAlgError:  # rounding has swallowed R, in a plan that has blown up
            solution = np.linalg.pinv(matrix) @ right_sides
        unclipped = solution[..., 0]
        change = unclipped.clip(low, high)

        # An input at its limit is freed again once the cost falls towards the inside of the box.
        gradient = g + np.einsum("buv,bv->bu", H, change)
        pulled_inside = np.where(change < high, gradient < 0, gradient > 0)
        next_free = np.where(free, change == unclipped, pulled_inside)
        if (next_free == free).all():
            break
        free = next_free
    gain = solution[..., 1:]
    return change.T, np.moveaxis(gain, 0, -1)
