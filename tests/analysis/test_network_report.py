import json
import re

import numpy as np
import pytest

import ncs_gym


@pytest.mark.slow
def test_the_report_states_its_conversions(cli, tmp_path):
    replies = (f"icmp_seq={n} ttl=57 time={t} ms\n" for n, t in ((2, 20.5), (4, 31), (3, 1500)))
    summary = "7 packets transmitted, 3 received, 57% packet loss, time 6006ms\n"
    (tmp_path / "ping.log").write_text(
        "PING h (192.0.2.1) 56(84) bytes\n" + "".join(replies) + summary
    )
    data = json.loads(cli("network", "ping.log", "--json", "--set", "dt=0.005")[1])
    assert (data["packets"], data["lost"], data["median_ms"]) == (7, 4, 31)
    assert data["loss"] == pytest.approx(4 / 7)
    assert np.flatnonzero(data["delays"]).tolist() == [3, 4, 150]
    notes = " ".join(data["notes"])
    assert "halved" in notes
    assert "rounded up to steps of 5 ms" in notes
    assert "spacing of 1001 ms does not match" in notes


def test_a_hopeless_network_is_called_so(tmp_path):
    (tmp_path / "dead.csv").write_text("rtt_ms\n" + "-1\n" * 19 + "20\n")
    report = ncs_gym.analyze_network(tmp_path / "dead.csv")
    assert report.recommended_length is None
    assert report.answer.startswith("No controller can hold this plant")


@pytest.mark.slow
def test_runs_of_delay_need_longer_packets_than_their_histogram_says(tmp_path):
    (tmp_path / "runs.csv").write_text("rtt_ms\n" + "40\n" * 900 + "200\n" * 100)
    replayed, sampled = (
        ncs_gym.analyze_network({"trace": tmp_path / "runs.csv", "replay": replay})
        for replay in (True, False)
    )
    assert sampled.recommended_length == sampled.packet_length.shortest_near_best < 8
    assert replayed.recommended_length >= 11


@pytest.mark.slow
def test_send_and_receive_times_are_one_way_and_the_report_says_so_after_its_answer(cli, tmp_path):
    (tmp_path / "t.csv").write_text("tx_ms,rx_ms\n0,40\n10,50\n")
    answer, title, *_ = cli("network", "t.csv")[1].split("\n\n")
    assert answer.startswith("Use a packet length of 5.")
    assert title == (
        "Read as a table, column 'rx_ms' minus column 'tx_ms': "
        "2 packets, 0 lost, median 40 ms, one-way"
    )
    for flags, delay in (([], 4), (["--round-trip"], 2)):
        assert json.loads(cli("network", "t.csv", "--json", *flags)[1])["delays"][delay:] == [1]


@pytest.mark.slow
def test_the_report_has_a_length_for_each_actuator_and_can_use_both_links(cli, tmp_path):
    (tmp_path / "t.csv").write_text("rtt_ms\n" + "60\n" * 9 + "80\n")
    one, both = (
        json.loads(cli("network", "t.csv", "--json", *f)[1]) for f in ([], ["--both-ways"])
    )
    assert one["recommended_lengths"]["hold"] <= one["recommended_lengths"]["default"]
    assert one["recommended_lengths"]["default"] == one["recommended_length"] >= 4
    assert "holds its last input" in one["notes"][-1]
    assert both["settings"]["sensor_network"] == both["settings"]["network"]
    assert both["packet_length"] is None
    costs = [float(re.search(r"([\d.]+) a step", data["answer"])[1]) for data in (one, both)]
    assert costs[1] > 1.1 * costs[0]
