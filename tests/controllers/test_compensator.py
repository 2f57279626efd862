"""A python-control or SciPy controller, against python-control itself and against simulation."""

import control
import numpy as np
import pytest
import scipy.signal
from helpers import LINEAR, exact, fixed_delay, make, rollout
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym.wrappers import networked

PLANT = control.tf([1000], [1, 1, 0])
PID = control.tf([0.04, 1, 4], [0.005, 1, 0])
MOTOR = {"A": [[0, 1], [0, -1]], "B": [0, 1000], "continuous": True, "dt": 0.005, "C": [0]}
COSTS = {"Q": [1, 0], "R": 0.01, "noise_cov": 1e-6, "initial_state": [1, 0]}
NOISY = MOTOR | COSTS | {"sensor_noise_std": 0.01, "sequence_length": 1, "when_empty": "hold"}
QUIET = NOISY | {"noise_cov": 0, "sensor_noise_std": 0, "network": [1.0]}
L, M = {"delays": [2 / 9, 5 / 9, 2 / 9], "loss": 0.1}, [0, 0, 0.3, 0.4, 0.3]
BURSTS = {
    "transitions": [[0.9, 0.1], [0.5, 0.5]],
    "states": [[0.7, 0.3], {"delays": [0, 0, 1], "loss": 0.3}],
}


def analysed(controller=PID, **settings):
    return exact({"own": controller}, LINEAR, **settings)["own"]


@pytest.mark.parametrize(
    ("network", "back", "S", "when_empty", "radius", "cost"),
    [
        ([1.0], None, 1, "hold", 0.952604, 0.024384),
        (L, None, 1, "hold", 0.952572, 0.051267),
        (L, L, 1, "hold", 0.952572, 0.113305),
        (L, L, 3, "default", 0.952598, 0.105136),
        (L, L, 1, "default", 1.000401, 0.658449),
        (M, M, 1, "hold", 1.097627, 54214.47),
    ],
)
def test_the_reference_table(network, back, S, when_empty, radius, cost):
    links = {
        "network": network,
        "sensor_network": back,
        "sequence_length": S,
        "when_empty": when_empty,
    }
    env = make(LINEAR, **NOISY | links)
    loop = ncs_gym.theory.closed_loop(env.unwrapped.task, ncs_gym.make_policy(PID, env).law)
    assert_allclose([loop.spectral_radius, loop.episode_cost()], [radius, cost], 1e-5, 5e-7)


@pytest.mark.parametrize(
    "form",
    [
        PID,
        control.ss(PID),
        control.c2d(PID, 0.005, "tustin"),
        scipy.signal.lti([0.04, 1, 4], [0.005, 1, 0]).to_zpk(),
        scipy.signal.lti([0.04, 1, 4], [0.005, 1, 0]).to_discrete(0.005, "bilinear"),
    ],
    ids=["tf", "ss", "discrete", "scipy", "scipy discrete"],
)
def test_without_a_network_it_is_python_controls_loop(form):
    plant = control.c2d(control.ss(MOTOR["A"], [[0], [1000]], [[1, 0]], 0), 0.005)
    loop = control.feedback(plant, control.ss(control.c2d(PID, 0.005, "tustin")))
    wanted = control.initial_response(loop, 0.005 * np.arange(151), [1, 0, 0, 0]).outputs
    assert_allclose(rollout(make(LINEAR, **QUIET), form).observations[:, 0], wanted, atol=1e-5)


@pytest.mark.parametrize("link", ["network", "sensor_network"])
def test_the_verdict_flips_at_the_delay_margin(link):
    loop = control.c2d(PLANT, 0.005) * control.c2d(PID, 0.005, "tustin")
    _, phase_margin, _, crossover = control.margin(
        control.frd(loop, np.linspace(5, 300, 2000), smooth=True)
    )
    steps = int(np.radians(phase_margin) / crossover / 0.005)
    verdicts = [
        analysed(**QUIET | {link: fixed_delay(delay)}).verdict for delay in (steps, steps + 1)
    ]
    assert verdicts == ["stable", "unstable"]


def test_exact_costs_agree_with_simulation_on_two_markov_links():
    given = NOISY | {"network": BURSTS, "sensor_network": BURSTS, "sensor_noise_std": 0.1}
    result, report = analysed(**given), ncs_gym.evaluate({"own": PID}, LINEAR, 4000, settings=given)
    assert result.expected_cost == pytest.approx(
        report["own"].mean_cost, abs=4 * report["own"].std_error
    )
    assert result.long_run_cost == pytest.approx(result.long_runs.long_run_cost, rel=0.05)


def test_several_inputs_and_outputs_share_their_integrators():
    plant = {"A": [[-1, 0.5], [0, -2]], "B": np.eye(2), "continuous": True, "dt": 0.05}
    plant |= {"network": L, "sensor_network": L, "sequence_length": 2, "max_input": [50, 80]}
    P, I = np.array([[2, 0.3], [0.1, 1]]), np.array([[1, 0.2], [0.4, 2]])  # noqa: E741
    matrix = control.tf(np.dstack([P, I]).tolist(), [[[1, 0]] * 2] * 2)
    results = [analysed(form, **plant) for form in (matrix, control.ss(0 * P, np.eye(2), I, P))]
    assert results[0].verdict == "stable"
    assert results[0].spectral_radius == pytest.approx(results[1].spectral_radius)
    simulated = ncs_gym.evaluate(matrix, LINEAR, 2000, settings=plant).results[0]
    assert results[0].expected_cost == pytest.approx(
        simulated.mean_cost, abs=4 * simulated.std_error
    )


@pytest.mark.slow
def test_no_figure_depends_on_the_units():
    given, unit = NOISY | {"network": L, "sensor_network": L}, 1e-6
    scaled = {"B": [0, 1000 * unit], "Q": [unit**-2, 0], "noise_cov": 1e-6 * unit**2}
    scaled |= {"initial_state": [unit, 0], "sensor_noise_std": 0.01 * unit}
    one, other = analysed(**given), analysed(PID / unit, **given | scaled)
    for figure in ("spectral_radius", "expected_cost", "long_run_cost"):
        assert getattr(one, figure) == pytest.approx(getattr(other, figure), rel=1e-6)


def test_a_transfer_function_can_be_the_plant():
    link = {"dt": 0.005, "network": L, "sequence_length": 1, "when_empty": "hold"}
    result = analysed(system=PLANT, **COSTS, **link, sensor_noise_std=0.01)
    assert result.expected_cost == pytest.approx(0.051267, rel=1e-5)
    with_zero = control.tf([2, 3], [1, 4, 5, 1])
    problem = make(LINEAR, system=with_zero, dt=0.1).unwrapped.task
    sampled = control.ss(problem.plant.A, problem.plant.B, problem.sensor.C, 0, 0.1)
    assert sampled(0.3 + 1j) == pytest.approx(control.c2d(with_zero, 0.1)(0.3 + 1j))


def test_as_feedback_vci_undoes_a_delay_that_it_does_not_survive_alone():
    late = QUIET | {"network": fixed_delay(9), "sequence_length": 10}
    wanted = rollout(make(LINEAR, **QUIET), PID).observations[:, 0]
    predicted = rollout(make(LINEAR, **late), "vci", feedback=PID).observations[:, 0]
    assert (
        abs(predicted[-20:]).max()
        < 0.03
        < abs(rollout(make(LINEAR, **late), PID).observations[-20:, 0]).max()
    )
    assert_allclose(
        rollout(make(LINEAR, **QUIET), "vci", feedback=PID).observations[:, 0], wanted, atol=1e-4
    )


def test_behind_networked_it_acts_on_the_envs_own_observation():
    lag = {"A": -1.0, "B": 1.0, "continuous": True, "dt": 0.1, "max_input": 1, "noise_cov": 0}
    pi, hold = control.tf([0.3, 0.1], [1, 0]), {"sequence_length": 1, "when_empty": "hold"}
    env = networked(make(LINEAR, **lag, network=[1.0], sequence_length=1), M, 1)
    assert rollout(env, pi).cost == pytest.approx(
        rollout(make(LINEAR, **lag, **hold, network=M), pi).cost
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("latencies", "verdict"),
    [
        ([10, 20] * 50, "survives the long runs"),
        ([80] * 100, "does not survive the long runs"),
        ([10] * 3000 + [80] * 300, "does not survive the long runs"),  # its histogram is stable
    ],
)
def test_a_trace_is_judged_by_long_runs(latencies, verdict, tmp_path):
    (tmp_path / "ping.csv").write_text("rtt_ms\n" + "\n".join(map(str, latencies)))
    result = analysed(**NOISY | {"network": {"trace": tmp_path / "ping.csv"}, "max_input": 0.5})
    assert (result.verdict, result.stable) == (verdict, verdict.startswith("survives"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "controller", "latencies", "more", "verdict"),
    [
        ([1, 1], ([5], [1]), [25] * 5000 + [765] * 20_000, {}, "does not survive"),
        (
            [1, 0, 0],
            ([3, 3, 1], [0.02, 1, 0]),
            [25],
            {"max_input": 0.2, "noise_cov": 1e-10},
            "does not survive",
        ),
        (
            [1, 0, -1],
            ([6, 9], [0.02, 1]),
            [25] * 900 + [-1] * 1000,
            {"noise_cov": 0, "initial_state": 0},
            "undecided",
        ),
    ],
    ids=["a long congestion", "windup", "at rest"],
)
def test_a_slow_or_untested_failure_does_not_survive(
    plant, controller, latencies, more, verdict, tmp_path
):
    (tmp_path / "ping.csv").write_text("rtt_ms\n" + "\n".join(map(str, latencies * 2)))
    link = {"network": {"trace": tmp_path / "ping.csv"}, "sequence_length": 1, "when_empty": "hold"}
    result = analysed(control.tf(*controller), system=control.tf(1, plant), dt=0.01, **link, **more)
    assert result.verdict.startswith(verdict)


def test_the_command_line_and_show_take_it(cli, tmp_path):
    (tmp_path / "own_pid.py").write_text(
        "import scipy.signal\npd = scipy.signal.lti([2, 1], [0.1, 1])\n"
    )
    flags = ["own_pid:pd", "--env", LINEAR, "--set", "C=[0]", "--set", "network=[1]"]
    assert " stable " in cli("analyze", *flags)[1]
    assert cli("show", *flags, "--out", "pid.png")[0] == 0


@pytest.mark.parametrize(
    ("controller", "settings", "message"),
    [
        (control.tf([1, 2, 3], [1, 0]), MOTOR, "Filter the derivative"),
        (control.c2d(PID, 0.01), MOTOR, "sampled at 0.01"),
        (control.tf([1], [1, 1], None), MOTOR, "dt=None"),
        (PID, {"A": 0.5, "B": 1.0}, "needs the env's dt"),
        (control.tf(1, [1, -400]), MOTOR, "pole at 2 / dt"),
        (PID, {}, r"such as C=\[0\]"),
        (control.frd([1], [1]), MOTOR, "must be a transfer function"),
        (control.rss(600), MOTOR, "past the limit of 600"),
    ],
)
def test_mistakes_name_the_way_out(controller, settings, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        analysed(controller, **settings)
