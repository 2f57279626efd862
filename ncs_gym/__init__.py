from ncs_gym.envs.registry import register_envs

register_envs()
