"""From a ping log to a packet length: python ping_to_packet_length.py [LOG]

Record a log with `ping -i 0.01 -c 3000 HOST > ping.log`. Without one, a made-up log is used.
"""

import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

import ncs_gym


def made_up_log(folder):
    rng, path = np.random.default_rng(0), Path(folder, "ping.log")
    replies = [
        f"64 bytes from 192.0.2.1: icmp_seq={number} ttl=57 time={40 + rng.gamma(3, 15):.1f} ms"
        for number in range(1, 3001)
        if rng.random() > 0.05
    ]
    summary = f"3000 packets transmitted, {len(replies)} received, 5% packet loss, time 29990ms"
    path.write_text("\n".join(["PING 192.0.2.1 56(84) bytes of data.", *replies, summary]))
    return path


with tempfile.TemporaryDirectory() as scratch:
    log = sys.argv[1] if len(sys.argv) > 1 else made_up_log(scratch)
    report = ncs_gym.analyze_network(log)
    print(report, end="\n\n")
    if length := report.recommended_length:
        env = gym.make("NetworkedPendulum-v0", network={"trace": log}, sequence_length=length)
        print(ncs_gym.evaluate(["vci", "ol"], env))
