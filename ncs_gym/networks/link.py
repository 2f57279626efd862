"""A network with a buffer at its end: `Ages` tell which packet of a `Ring` acts."""

from ncs_gym.checks import Array
from ncs_gym.networks.ages import Ages
from ncs_gym.networks.models import Network
from ncs_gym.networks.packets import Packets
from ncs_gym.networks.ring import Ring


class Link:
    """A link for a batch of episodes. Each step pushes a packet to the `ring`, and plays one."""

    def __init__(self, network: Network, packets: Packets, default: Array, batch: int) -> None:
        self.ages = Ages(network, packets, batch)
        self.ring = Ring(packets, default, batch)

    def restart(self, episodes: Array, uniforms: Array | None) -> None:
        self.ages.restart(episodes, uniforms)
        self.ring.clear(episodes)

    def draw_block(self, uniforms: Array, scripted: dict[int, Array]) -> None:
        self.ring.expect(self.ages.draw_block(uniforms, scripted))
