"""One episode under VCI, and what the actuator did in its first steps."""

import gymnasium as gym

import ncs_gym

env = gym.make("NetworkedPendulum-v0")
policy = ncs_gym.make_policy("vci", env)

observation, info = env.reset(seed=0)
state, cost = None, 0.0
for step in range(150):
    packet, state = policy.predict(observation, state)
    observation, reward, terminated, truncated, info = env.step(packet)
    cost -= reward
    if step < 8:
        print(f"step {step}: age {info['age']:2}, force {info['applied_input']:+.2f} N")
    if terminated or truncated:
        break
print(f"The episode cost {cost:.1f}.")
