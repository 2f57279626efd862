"""Every number by which a run counts as lost, with its reason.

Sizes are multiples of a state's *usual size* (`sizes.py`), so no unit and no state limit matters.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    # Running away, judged at a run's last step.
    far: float = 100.0  # usual sizes. Delay and outages may make a healthy run many times as large
    far_when_stuck: float = 10.0  # as an unstable plant with no input to spare does not come back
    mostly: float = 0.5  # an input that is at its limit in this share of steps is stuck there
    hopeless: float = 1e9  # usual sizes, at which a long run ends, so that its numbers stay finite

    # Settling, judged over the last quarter of a run that goes on without noise.
    fewest_steps: int = 40  # a shorter episode has no last quarter to speak of
    judged_episodes: int = 100  # of an evaluation, as each twin takes twice as long again
    notable_rest: float = 0.1  # usual sizes. Friction or a dead zone may leave a smaller rest
    notable_swing: float = 0.01  # usual sizes. Without noise, even a small swing is a cycle
    unlike: float = 5.0  # times a twin's level, since delay alone changes a level severalfold
    seldom: float = 0.25  # of the steps. Noise alone may hold an input at its limit so often
    drop_of_peak: float = 0.001  # a peak shrinks if it drops so much, which is clear without noise,
    drop_of_swing: float = 0.015  # and by this share of the swing, as steps miss a cycle's crest
    dies_down: float = 0.5  # a level that falls to this share once the noise stops was noise

    # Long runs.
    runs: int = 400  # so that a fate which meets one run in a hundred shows
    time_constants: int = 20  # that a run lasts, so that its second half has forgotten the start
    shortest_run: int = 1000  # steps, of which a run's length is a multiple
    longest_run: int = 10_000  # steps, which bounds the time that a verdict takes
    longest_follow_up: int = 40_000  # steps, the bound for runs that are still growing
    growth: float = 1.3  # times the first half's peak, which chance alone seldom passes
    notable_growth: float = 2.0  # usual sizes. A smaller peak may grow only as the noise builds up


THRESHOLDS = Thresholds()
