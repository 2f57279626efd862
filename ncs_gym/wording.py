"""The words of every kind of note and verdict. Those in lower case follow a policy's name."""

from ncs_gym.notes import Kind

# Verdicts, and what qualifies them.
STABLE = Kind("stable")
UNSTABLE = Kind("unstable")
MARGINAL = Kind("marginal")
UNDECIDED = Kind("undecided")
NOT_KNOWN = Kind("not known: use evaluate")
NO_VERDICT = Kind("-")
CANNOT_BE_DESIGNED = Kind("cannot be designed")
SURVIVES = Kind("survives the long runs")
DOES_NOT_SURVIVE = Kind("does not survive the long runs")
ONLY_IF = Kind("{verdict} if {assumed}")
BUT_RUNS_LOSE = Kind("{verdict} without the limits; runs lose the plant")
BUT_RUNS_HOLD = Kind("undecided: the runs hold, but {verdict}")
ONLY_AT_SAMPLES = Kind("at the corners and the middle, {verdict}")

# What the theory assumes, as the words after "if".
IF_LINEAR = Kind("the plant were linear")
IF_AGE_IS_MARKOV = Kind("the age were a Markov chain")
IF_INDEPENDENT = Kind("delays were independent")
IF_LATE_ARE_LOST = Kind("the latest packets were lost")
IF_AGE_IS_KNOWN = Kind("the age were known")
IF_SAMPLES_SUFFICE = Kind("the corners and the middle stood for all of vary")

# Where the theory stops.
STAND_IN = Kind("""The theory does not apply exactly here. A stand-in figure is what would hold if
    {assumed}. Use evaluate for the env's own costs.""")
SIGNALS_CHANGE_COSTS = Kind("""Set-points and loads do not change a linear loop's stability. They do
    change its costs, and whether its input stays within the limits: use evaluate for those.
    Excursions count from the set-point's steady state.""")
ESTIMATED = Kind("With a sensor link, these controllers have no exact costs: use evaluate.")
TRANSFER_FUNCTION_HAS_SENSOR = Kind("""A transfer function has such a link, as only its outputs are
    measured. A state-space system shows its whole state.""")
NO_LQR = Kind("""LQR cannot stabilise the plant's linear model, as where a state is constant or the
    input has a dead zone. So the radius may say nothing of a controller: see its runs.""")
NO_VCI = Kind("There is no ratio to VCI, as LQR cannot stabilise the linear model of this plant.")
POOR_GUIDE = Kind("""The exact theory ignores crashes and the input limit, so it is a poor guide
    here.""")
NO_DESIGN = Kind("{cause}.")
NO_DESIGN_IF = Kind("if {assumed}, {cause}.")
NO_NOMINAL_DESIGN = Kind("for the nominal plant and the mean law, {cause}.")
FIGURES_UNDECIDED = Kind("{name} is undecided: {cause}.")
LONG_RUN_COST_UNDECIDED = Kind("{name}'s long-run cost is undecided: {cause}.")
DEFAULT_Q = Kind("""The default Q weighs the output's derivatives as much as the output. For the
    output alone, pass Q={weights}.""")
UNWEIGHED_MODE = Kind("""Q does not see the unstable mode with eigenvalue {pole:.4g}. It costs
    nothing, so the optimal controllers and the floor let it go: give Q a weight on it.""")

# Episodes that differ.
CASES = Kind("""Episodes differ, so each controller is designed once and judged in {cases:,} cases.
    The radius and the verdict are the worst of them.""")
NO_LENGTHS_FOR_CASES = Kind("For packet lengths, analyze one case alone.")
CORNERS_ARE_NO_PROOF = Kind("""Of vary, only the corners and the middle are judged. That is no
    proof: a loop may be unstable in between. For the costs, use evaluate.""")
FAILS_IN_CASES = Kind("it fails in {failing:,} of {cases:,} cases, as with {examples}.")
WORST_CASE = Kind("its worst case is that with {case}.")
RUNS_OF_WORST_CASE = Kind("there, {trial}.")

# The floor.
NO_FLOOR_AS = Kind("There is no floor, as {reasons}.")
AS_NONLINEAR = Kind("the plant is nonlinear")
AS_SIGNALS = Kind("the task has set-points or loads")
AS_PLANTS_DIFFER = Kind("the plant differs between episodes")
AS_SENSORS_DIFFER = Kind("the sensor's network differs between episodes")
AS_NOT_INDEPENDENT = Kind("the delays are not independent")
AS_UNIFORM_START = Kind("a filter that is not linear may estimate a uniform start better")
FLOOR_FAILS = Kind("There is no floor: {cause}.")
CRASH_BEATS_FLOOR = Kind("""There is no floor: a whole episode costs at least {floor:.4g}, so a
    policy may do better by crashing early, for {crash_cost:g}. Raise crash_cost.""")
FLOOR_IS_SAMPLED = Kind("""The floor is an estimate, from sampled arrivals of the measurements.
    Where rare long outages matter, the true one is higher.""")
FLOOR_NEEDS_ACKNOWLEDGE = Kind("""Without acknowledge=True no policy reaches the floor. It is still
    a bound.""")
AGE_IS_HIDDEN = Kind("""The noise hides which input acted. The floor assumes that a policy knows it,
    as with acknowledge=True, so it is still a bound but may be out of reach. In analyze, the costs
    of optimal and vci-filter assume the same.""")

# What the network leaves possible.
BUFFER_EMPTY = Kind("The buffer is empty in {share:.2%} of steps.")
LAST_ENTRY_HELD = Kind("The actuator holds a packet's last entry in {share:.2%} of steps.")
BEARS_ANY_LOSS = Kind("""The plant has no growing mode, so in theory it bears any packet loss below
    100%.""")
BEARS_LOSS = Kind("""The plant bears a packet loss of at most {percent:.4g}%, with independent
    losses, long packets and no input limit.""")
ODDS = Kind("""an outage goes on with probability {persistence:.4f} a step, and the plant allows
    {bearable:.4f}""")
HOPELESS = Kind("No controller can stabilise this loop: {odds}.")
HOPELESS_IF_LATE_ARE_LOST = Kind("""With the latest packets counted as lost, no controller holds
    this plant: {odds}.""")
PACKETS_TOO_SHORT = Kind("""Packets of {length} entries are too short for any controller, as most
    come too late to act: {odds}. Longer packets can help.""")
LONGEST_PACKETS_TOO_SHORT = Kind("Even packets of {length} entries are too short here: {odds}.")
HOPELESS_SENSOR = Kind("""{no} controller can hold this plant, as no estimate's error stays bounded:
    an outage of the sensor link goes on with probability {persistence:.4f} a step, and the plant
    allows {bearable:.4f}.""")
NO_IF_LATE_ARE_LOST = Kind("With its latest packets counted as lost, no")
TOO_LATE = Kind("""{percent:.3g}% of the packets to the {end} are too late for this link, which
    takes delays of up to {longest} steps, and count as lost. A real link would still deliver them,
    and may behave otherwise. A longer dt makes the delays fewer steps.""")

# How times and traces became steps.
ROUNDED = Kind("""In {link}, a delay of {time} is {steps} of {step_ms:g} ms, as a packet acts at the
    first step after it arrives.""")
ROUNDED_MUCH = Kind("""That is {factor:.3g} times as long, so the figures may be too pessimistic: a
    shorter dt rounds less.""")
MEASURED = Kind("""{link} is {file} ({direction}; sha256 {sha256:.12}). At dt = {step_ms:g} ms
    {delays}, and the loss is {loss:.2%}.""")
USUAL_DELAYS = Kind("the median delay is {median}, 95% of arrivals take at most {usual}")
NO_ARRIVALS = Kind("no packet arrives")
BEYOND_LONGEST_DELAY = Kind("That includes {share:.2%} which take over {longest:,} steps.")
NO_SPACING = Kind("""The file does not tell its spacing; a replay sends a packet every {step_ms:g}
    ms.""")
OTHER_SPACING = Kind("""The trace's spacing of {spacing_ms:.4g} ms does not match dt. A replay uses
    one sample a step, so its bursts have the wrong length in time.""")
ONE_WAY = Kind("Latencies are taken as one-way.")
HALVED = Kind("Latencies are taken as round trips and halved (--one-way if they are not).")
BOTH_WAYS = Kind("Each link gets that delay, and every loss.")
ONLY_WAY_OUT = Kind("""Every loss counts against the way out, and measurements come at once
    (--both-ways if they do not).""")
ROUNDED_UP = Kind("They are rounded up to steps of {step_ms:g} ms.")
FEW_PACKETS = Kind("With only {packets} packets, rare delays and losses may be missing.")

# Long runs and packet lengths.
LONG_RUNS = Kind("{trial}.")
RUNS_MISS_INSTABILITY = Kind("the runs are too short for the instability, or the limit bounds it.")
ONLY_LIMIT_BOUNDS = Kind("only the input limit bounds it. Without that, {trial}.")
HOLDS_WITHOUT_LIMIT = Kind("without the input limit, the runs would hold.")
LENGTHS_CUT_SHORT = Kind("""the theory tried lengths up to the limit of {longest}, and longer
    packets may do better.""")
LENGTH = Kind("with a length of {length}, {trial}.")
NO_LENGTH = Kind("no length is recommended. {reason}")
HOLDING_ACTUATOR = Kind('With an actuator that holds its last input (when_empty="hold"),')
DEFAULTING_ACTUATOR = Kind("""With an actuator that falls back on the default input
    (when_empty="default"),""")
NEEDS_LENGTH = Kind("needs a length of {length}.")
GETS_NO_LENGTH = Kind("gets no length. {reason}")

# How an evaluation's episodes went.
MEETS_LIMITS = Kind("{name} {events} of {episodes:,} episodes.")
CRASHES = Kind("crashes in {count:,}")
SATURATES = Kind("reaches the input limit in {count:,}")
DEFAULT_STATE_LIMIT = Kind("A crash is a state beyond {limit:g}, the default state_limit.")
STATE_LIMIT_TOO_NEAR = Kind("""But x[{state}] has a usual size of {size:.3g}, so a healthy run may
    pass that, and the long runs do not count it: raise state_limit.""")
ONLY_MPC_PLANS = Kind("Of the reference controllers only mpc plans for the input limit.")
HOW_TO_TRAIN = Kind("""If it is a learned policy, see the tutorial docs/tutorials/train.md for
    settings and numbers of steps that hold a plant over a network. Stock settings seldom do.""")
RUNS_AWAY = Kind("""{name} is running away in {count:,} of {episodes:,} episodes. They end before a
    crash, so they are not among the failures, and longer ones would cost more.""")
DOES_NOT_SETTLE = Kind("""{name} does not settle in {count:,} of the first {episodes:,} episodes: if
    they went on without noise, they would stay away from the {rest}, or at the input limit. They do
    not crash, so they are not among the failures. If the loop is slower than an episode, check this
    with a longer horizon.""")
SETTLING_UNKNOWN = Kind("""Whether {name} settles is not known, as its episodes cannot be continued
    ({cause}).""")
FEW_CARRY_THE_MEAN = Kind("""The costliest {few:,} of {name}'s {episodes:,} episodes carry
    {share:.0%} of its mean, so that mean and its interval are unsure. The median is
    {median:.4g}.""")
GIVING_UP_PAYS = Kind("""Crashing would be cheaper than going on in {count:,} of VCI's {episodes:,}
    episodes, whose steps cost more than the crash_cost of {crash_cost:g}. A policy may gain by
    giving up: compare the failure rates, or raise crash_cost.""")
RETURNS = Kind("Higher returns are better. A termination may be a success or a failure.")
LEFT_OUT = Kind("{name} is left out: {cause}.")
ORACLE = Kind("""{name} is told each episode's plant and network, so it is a yardstick and no rival.
    Its figures, and VCI's in its ratio, are of the first {episodes:,} episodes.""")

# Set-points.
STEP_METHOD = Kind("""The step's figures are medians over up to {episodes} of the episodes, played
    without noise. The error is that at the episode's end. {span}""")
NO_STEP = Kind("The set-point never changes, so there is no overshoot and no settling time.")
STEP_SPAN = Kind("""Overshoot and settling time (to within {band:.0%} of the final value, in {unit})
    are those of the {steps} after the set-point's first change.""")
NO_SETTLING_TIME = Kind("""has no settling time in {count} of {episodes} episodes without noise:
    they crash, keep moving, or never leave their start.""")
NO_STEP_FIGURES = Kind("has no step figures, as those are taken on the plain env.")
SIGNAL_NEVER_MET = Kind("""An episode has {steps}, so it never meets step {step:,} of {keyword}:
    raise max_episode_steps.""")

# A policy, and where it runs.
YARDSTICK = Kind("runs without the network: it is a yardstick, not a rival.")
IN_WRAPPERS = Kind("runs inside {wrappers}; VCI plays the same episodes unwrapped.")
ON_PLAIN_ENV = Kind("is made for the plain env, and runs there.")
IN_TRAINING_ENV = Kind("""is scored in the env that it trains in, which is reset. That is fine once
    training is over. To score it during training, pass a second env.""")
LOOKS_LIKE_K = Kind("""is read as action = gain·observation, with a plus sign and in units of the
    input limit. As u = −K x it would be stable without a network. {advice}.""")
OTHER_STARTS = Kind("""was trained on starts within {before}, and starts here within {now}. It may
    fail there: train it with an initial_spread that covers them.""")
OTHER_HORIZON = Kind("""counts the steps of an episode of {expected:,}, and runs here for {steps}.
    It may let the plant go where it expects the end.""")
NOT_REPEATABLE = Kind("""does not always give the same action for the same observation. If it is
    random, that is fine. If it keeps memory, episodes disturb each other and its score is wrong:
    give it a reset() method.""")
MODEL_OF_OTHER_ENV = Kind("was fitted to {fitted_to}, and predicts here for {env}.")
PC_TOO_SHORT = Kind("""fixes actions that its packets are too short to carry, so it predicts
    wrongly. It needs sequence_length={length} or more.""")

# The wrappers that a Stable-Baselines3 model was trained in.
PASS_ITS_ENV = "Pass the env that it was trained in"
PASS_STATISTICS = "Pass the file of its statistics as vecnormalize=PATH, or --vecnormalize PATH"
_FROM_A_FILE = "comes from a file, which holds no wrappers. If it had any, pass an env inside them."
TAKES_WRAPPERS = Kind("takes {wrappers} from its own env.")
LACKS_WRAPPERS = Kind("was trained inside {wrappers}, which this env lacks. " + PASS_ITS_ENV)
UNLESS_MEANT = Kind("{problem}, unless that is meant.")
OTHER_STATISTICS = Kind(f"""was trained with other statistics in {{wrapper}}, so its score is off.
    {PASS_ITS_ENV}.""")
OTHER_KEYWORDS = Kind(f"""was trained under {{wrapper}} with {{before}}, and this env has {{now}}.
    {PASS_ITS_ENV}.""")
OTHER_SPACE = Kind(f"has another observation_space than this env, and {_FROM_A_FILE}")
MAY_LACK_STATISTICS = Kind(f"""{_FROM_A_FILE} With VecNormalize, this score is wrong.
    {PASS_STATISTICS}. If it had none, say vecnormalize=False, or --vecnormalize none.""")
LACKS_STATISTICS = Kind(f"""was trained under VecNormalize. If that scaled observations, this is
    wrong. {PASS_STATISTICS}.""")
ZOO_STATISTICS = Kind("takes its VecNormalize from {file}.")
ZOO_STATISTICS_UNUSED = Kind("""has the statistics {file}, which are not applied, as this env's
    wrappers may do that. If they do not, pass that file as vecnormalize.""")
ZOO_FRAMES = Kind("stacks {frames} frames, as in its RL Zoo settings.")
ZOO_WRAPPERS = Kind("""was trained with {setting} in its RL Zoo settings. Unless those wrappers
    change only the reward, this env must have them too.""")

# The defaults of `networked`.
DT_AGAINST_FRAME_RATE = Kind("""The env's dt is {dt:g} s, but its render_fps of {fps:g} suggests
    steps of {frame:g} s. Delays in time are converted with dt. If one call of step() takes longer
    or shorter than that, pass the right dt to networked.""")
DEFAULT_ON_THE_EDGE = Kind("""Until the first packet arrives, the action {action} acts, which lies
    on the edge of the action space. Choose one with default_input. Where an action is a position,
    pass a function that takes it from the first observation.""")
SKIPS_ROWS = Kind("""The trace is replayed one row a step, so the rows between two packets are
    skipped. If it has one row for each call of a policy, add "replay": "per_packet" beside "trace".
    If not, add "replay": True.""")

# Sweeps.
LEFT_OUT_OF_WAY = Kind("{name} is left out of {way}: {cause}.")
NO_TORCH = Kind("""Only repeat ran. With torch, a model is fitted and the predicting controllers run
    too, which often bear several times the delay: pip install '.[sb3]' in your clone.""")
NO_MODEL = Kind("Only repeat ran, as {cause}.")
INTERRUPTED = Kind("""Interrupted: only {done} of {rows} rows were scored, and all that is said here
    rests on those.""")
NORMALISED_REWARD = Kind("""The returns are those of NormalizeReward, and not the env's own. To
    publish them, leave that wrapper out: the agent does not need it to act.""")
EMPTY_NORMALISER = Kind("""NormalizeObservation has no statistics, so the agent may see other
    numbers than in training: set its obs_rms to the one that the agent was trained with.""")
POOR_FIT = Kind("""The neural model is poor: it misses {error:.0%} of a step's change, and
    {error_ahead:.0%} after {ahead} steps. The env may be noisy or hide part of its state, or the
    fit needs more steps.""")
BLAME_START = Kind("""The start is a likely cause of poor rows: {action} acts until the first packet
    arrives, and that alone left {ceilings}. If another action does less harm, choose it with
    default_input.""")
BLAME_MODEL = Kind("""The model is a likely cause of poor rows: of the change over the delay, it
    misses {errors}. {advice}""")
HARD_TO_FIT = Kind("The env may be noisy, hide part of its state, or be too abrupt for this fit.")
FIT_ANEW = Kind("""If it was made for other physics or another agent, fit it anew. If the env is
    noisy or abrupt, that may not help.""")
BLAME_MODEL_OR_DELAYS = Kind("""The model misses {errors}. The rows there are poor for that, or as
    the delays vary. To tell which, sweep a constant delay: there an exact model reaches the
    ceiling.""")
POOR_DESPITE_MODEL = Kind("""The model misses {errors}, and yet the rows stay well below the
    ceiling. The packets may be too short, or the model wrong where the delay leads.""")
BLAME_BOTH = Kind("""On {networks} the start and the prediction each cost under {share:.0%}, and
    more than that together.""")
BLAME_CHANCE = Kind("""On {networks} there are too few episodes to tell whether the best row really
    keeps less than {enough:.0%}.""")
