"""Iterative LQR with input limits, for a batch on the last axis. Inputs are in action units.

After Tassa, Mansard and Todorov, *Control-limited differential dynamic programming* (2014).
"""

from typing import NamedTuple

import numpy as np

from ncs_gym.checks import Array
from ncs_gym.loop.task import Task
from ncs_gym.plants.plant import jacobians

_STEP_SIZES = np.array([1.0, 0.3, 0.0])[:, None]  # 0 follows the last plan


class Plan(NamedTuple):
    states: Array
    """(steps + 1, n, batch)."""
    inputs: Array
    """(steps, m, batch): the expected inputs v."""


class Planner:
    """Minimises the stage costs plus the LQR value xᵀPx at the end, for v in c ± r.

    The share w(j) is the chance that the new input u acts at step j, and the centre c(j) what is
    expected otherwise, so v = c + w·u. The room r(j) is at most w(j). A stage costs
    dt·(xᵀQx + w·uᵀRu), plus the price of the variance of the input that acts. Without that term a
    cheap u would undo the older packets by a factor 1 / w, and destabilise the loop.
    """

    def __init__(self, task: Task, shares: Array, rooms: Array) -> None:
        self._task, self._shares, self._limits = task, shares, task.max_input[:, None]
        self._Q, self._value = task.dt * task.Q, task.lqr_values
        self._weights, self._scatters = _input_weights(task, shares)
        self._rooms = rooms
        self._gain = task.lqr_gain / self._limits

    def by_lqr(self, state: Array, centres: Array, first: int = 0) -> Plan:
        """A plan from the step `first` on, by the clipped LQR."""
        states, inputs = [state], []
        for centre, share in zip(centres[first:], self._shares[first:], strict=True):
            inputs.append(centre + share * (-self._gain @ states[-1]).clip(-1, 1))
            following = self._following(states[-1][:, None], inputs[-1][:, None])[:, 0]
            states.append(np.where(np.abs(following) < 1e30, following, states[-1]))
        return Plan(np.array(states), np.array(inputs))

    def improved(self, plan: Plan, state: Array, centres: Array) -> Plan:
        """One iteration, from this state. Where it fails, the plan stays as it is."""
        with np.errstate(all="ignore"):
            states, inputs, costs = self._rolled_out(
                plan, state, centres, *self._law(plan, centres)
            )
        best, episodes = (
            np.where(costs < np.inf, costs, np.inf).argmin(axis=0),
            np.arange(state.shape[1]),
        )
        works = costs[best, episodes] < np.inf
        return Plan(
            np.where(works, states[:, :, best, episodes], plan.states),
            np.where(works, inputs[:, :, best, episodes], plan.inputs),
        )

    def _following(self, states: Array, inputs: Array) -> Array:
        stacked = np.concatenate([states, inputs * self._limits[:, None]])
        alone = self._task.plant.step_together(stacked.reshape(len(stacked), 1, -1), imagined=True)
        return alone.reshape(states.shape)

    def _law(self, plan: Plan, centres: Array) -> tuple[Array, Array]:
        """The backward pass: each step's change of v, and its gain on the state's deviation."""
        n, (steps, m, batch) = self._task.states, plan.inputs.shape
        changes, gains = np.empty((steps, m, batch)), np.empty((steps, m, n, batch))
        slope, curvature = (
            self._value @ plan.states[-1],
            np.repeat(self._value[:, :, None], batch, 2),
        )
        for step in reversed(range(steps)):
            x, v, weights = plan.states[step], plan.inputs[step], self._weights[step]
            J = jacobians(self._task.plant, np.vstack([x, v * self._limits]), imagined=True)
            J[:, n:] *= self._limits
            g = np.einsum("isb,ib->sb", J, slope)
            H = np.einsum("isb,itb->stb", J, np.einsum("ijb,jtb->itb", curvature, J))
            g[:n] += self._Q @ x
            g[n:] += weights @ (offset := v - centres[step]) - self._scatters[step] @ centres[step]
            H[:n, :n] += self._Q[:, :, None]
            H[n:, n:] += weights[:, :, None]
            room = self._rooms[step]
            change, gain = _within_box(H[n:, n:], H[n:, :n], g[n:], -room - offset, room - offset)
            changes[step], gains[step] = change, gain
            # The free inputs are at their optimum and the others have no gain, so terms cancel.
            slope = g[:n] + np.einsum("usb,ub->sb", H[n:, :n], change)
            curvature = H[:n, :n] + np.einsum("usb,utb->stb", H[n:, :n], gain)
        return changes, gains

    def _rolled_out(
        self, plan: Plan, state: Array, centres: Array, changes: Array, gains: Array
    ) -> tuple[Array, Array, Array]:
        """The forward pass, with an axis for the step sizes before the batch."""
        steps, m, batch = plan.inputs.shape
        states = np.empty((steps + 1, len(state), len(_STEP_SIZES), batch))
        inputs = np.empty((steps, m, len(_STEP_SIZES), batch))
        states[0], costs = state[:, None], np.zeros(states.shape[2:])
        for step, weights in enumerate(self._weights):
            x, centre = states[step], centres[step][:, None]
            wanted = plan.inputs[step][:, None] + _STEP_SIZES * changes[step][:, None]
            wanted += np.einsum("usb,sab->uab", gains[step], x - plan.states[step][:, None])
            offset = (wanted - centre).clip(-self._rooms[step], self._rooms[step])
            inputs[step] = centre + offset
            states[step + 1] = self._following(x, inputs[step])
            costs += _quadratic(self._Q, x) + _quadratic(weights, offset)
            costs -= 2 * np.einsum("ub,uab->ab", self._scatters[step] @ centres[step], offset)
        return states, inputs, costs + _quadratic(self._value, states[-1])


def _input_weights(task: Task, shares: Array) -> tuple[list[Array], list[Array]]:
    """In d = v − c, the input's part of a stage's cost is dᵀ·weight·d − 2·cᵀ·scatter·d.

    The scatter is BᵀPB, with P the plan's own cost to go on the linearisation.
    """
    A, B, P = task.plant.A, task.plant.B * task.max_input, task.lqr_values
    R = task.dt * task.R * np.outer(task.max_input, task.max_input)
    weights, scatters = [], []
    for share in reversed(shares):
        scatters.append(B.T @ P @ B)
        weights.append((R + (1 - share) * scatters[-1]) / share)
        gain = np.linalg.solve(weights[-1] + B.T @ P @ B, B.T @ P @ A)
        closed = A - B @ gain
        P = task.dt * task.Q + gain.T @ weights[-1] @ gain + closed.T @ P @ closed
    return weights[::-1], scatters[::-1]


def _quadratic(form: Array, vectors: Array) -> Array:
    flat = vectors.reshape(len(vectors), -1)
    return np.einsum("ic,ic->c", form @ flat, flat).reshape(vectors.shape[1:])


def _within_box(H: Array, cross: Array, g: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The least of ½ dᵀHd + gᵀd for d in [low, high], by active sets; and the free inputs' gain."""
    if len(g) == 1:
        change = (wanted := -g / H[0]).clip(low, high)
        return change, -cross / H * (change == wanted)
    H, cross, g, low, high = (np.moveaxis(own, -1, 0) for own in (H, cross, g, low, high))
    m = g.shape[1]
    change, free = np.zeros(g.shape), np.ones(g.shape, bool)
    for _ in range(2 * m + 2):
        rows = np.where(free[:, :, None] & np.isfinite(H).all((1, 2), keepdims=True), H, np.eye(m))
        sides = np.concatenate([np.where(free, -g, change)[..., None], -cross * free[..., None]], 2)
        try:
            solved = np.linalg.solve(rows, sides)
        except np.linalg.LinAlgError:  # rounding has swallowed R, in a plan that has blown up
            solved = np.linalg.pinv(rows) @ sides
        change = solved[..., 0].clip(low, high)
        pushes = g + np.einsum("buv,bv->bu", H, change)
        stays = np.where(
            free, change == solved[..., 0], np.where(change < high, pushes < 0, pushes > 0)
        )
        if (stays == free).all():
            break
        free = stays
    return change.T, np.moveaxis(solved[..., 1:], 0, -1)
