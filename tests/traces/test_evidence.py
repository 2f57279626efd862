"""The reader gives the trace that a file holds, or says what is missing. It never gives another."""

import csv
import gzip
import io
import random
import re

import logs
import openpyxl
import pytest
from helpers import ROOT
from numpy import nan
from numpy.testing import assert_allclose

import ncs_gym

CASES = ROOT / "tests/data/trace_cases"
EXPECTED = list(csv.DictReader((CASES / "expected.csv").read_text().splitlines()))
CAUSES = {
    "cell_spans_lines.csv": "goes on in the next line",
    "histogram_count_share_bounds.csv": "histogram",
    "iperf3_udp.txt": "iperf.*ping -i",
    "mtr_report.txt": "mtr.*ping -i",
    "no_latency_thread_number.txt": "none of its columns is named as a latency",
    "psping_icmp.txt": "psping",
    "truncated_replies.txt": "truncated, and so has no time",
    "two_hosts_appended.txt": r"several hosts.*--host \(192.0.2.1, 198.51.100.9\)",
    "wireshark_icmp.csv": "packet capture",
    **dict.fromkeys(["flent.json", "irtt.json", "ripe_atlas.json"], "it is JSON.*ping -i"),
}


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["file"])
def test_the_cases(case):
    if case["file"] in CAUSES:
        assert case["outcome"] != "read"
        for options in ({}, {"column": 1}) if case["file"].startswith(("hist", "mtr")) else ({},):
            with pytest.raises(ncs_gym.InputError, match=CAUSES[case["file"]]):
                ncs_gym.read_trace(CASES / case["file"], **options)
    else:
        assert case["outcome"] != "refuse"
        trace = ncs_gym.read_trace(CASES / case["file"])
        wanted = [float(case[key]) for key in ("packets", "lost", "median_ms")]
        assert_allclose([trace.packets, trace.lost, trace.median_ms], wanted)


@pytest.mark.slow
def test_a_known_trace_comes_back_or_is_refused_however_it_is_written(read):
    refused = 0
    for seed in range(1500):
        rng = random.Random(seed)
        times = [
            rng.choice([None, *rng.sample(range(2, 900), 3)]) for _ in range(rng.randint(4, 12))
        ]
        times[rng.randrange(len(times))] = 25
        try:
            trace = read(logs.written(rng, times))
        except ncs_gym.InputError:
            refused += 1
        else:
            assert_allclose(trace.latencies_ms, [t or nan for t in times], err_msg=f"seed {seed}")
    assert refused < 200


def reply(host, number, time):
    return f"64 bytes from {host}: icmp_seq={number} ttl=57 time={time} ms\n"


def header(host):
    return f"PING {host} ({host}) 56(84) bytes of data.\n"


ONE, TWO = "192.0.2.1", "192.0.2.2"
BOTH = [(ONE, 1, 5), (TWO, 1, 70), (ONE, 2, 6), (TWO, 2, 90)]


@pytest.mark.parametrize(
    "content",
    [
        "".join(reply(*row) for row in BOTH),
        header(ONE) + header(TWO) + "".join(reply(*row) for row in BOTH),
        "".join(f"{host} : [{n}], 64 bytes, {time} ms (1 avg)\n" for host, n, time in BOTH),
        "".join(f"Reply from {host}: bytes=32 time={time}ms TTL=5\n" for host, _, time in BOTH),
        "target,seq,rtt_ms\n" + "".join(f"{host},{n},{time}\n" for host, n, time in BOTH),
        "".join(f"{host} {time}\n" for host, _, time in BOTH),
    ],
    ids=range(6),
)
def test_several_hosts_are_refused_with_a_flag_that_picks_one(read, content):
    with pytest.raises(ncs_gym.InputError, match=f"--host .{ONE}, {TWO}"):
        read(content)
    assert_allclose(read(content, host=TWO).latencies_ms, [70, 90])
    with pytest.raises(ncs_gym.InputError, match="unknown host"):
        read(content, host="192.0.2.3")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seq,size\n1,64\n2,1200\n3,64\n", "none of its columns"),
        ("seq,recv_time\n1,5.2\n2,5.1\n3,5.4\n", "none of its columns"),
        ("temperature\n21\n23\n22\n", "none of its columns"),
        ("1700000001 1200\n1700000002 1200\n1700000003 1200\n", "none of its columns"),
        ("seq=1 rd=10ms\nseq=2 rd=11ms\n", "no time= or rtt="),
        ("seq=1 latency=10\nseq=2 latency=11\n", "no time= or rtt="),
        ("rtt_ms,n\n10,3\n20,9\n30,4\n40,1\n", "--histogram"),
        ("tx_ms,rx_ms\n10,5\n20,15\n", "clocks' offset"),
        ("send_time,recv_time\n0.1,0.15\n0.2,0.26\n", "--unit"),
        ("rtt_ms,status\n20,200\n5000,504\n21,200\n", "may mark a lost packet"),
        (
            "Reply from 192.0.2.1: 21.05ms\nRequest timed out.\nReply from 192.0.2.1: 2.5ms\n",
            "not Windows",
        ),
        (header("192.0.2.255") + reply(ONE, 1, 5) + reply(TWO, 1, 9), "broadcast"),
        (header(ONE) + reply(ONE, 1, 5) + f"--- {ONE} ping ---\n9 sent and 1 back\n\n", "LC_ALL=C"),
        (gzip.compress(b"rtt_ms\n5\n" * 99)[:-12], "whole gzip"),
        (b"PK\x03\x04 and no more", "no whole .xlsx"),
    ],
    ids=range(15),
)
def test_without_evidence_the_cause_is_named(read, content, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        read(content)


def test_an_unnamed_table_of_adjoining_bins_is_a_histogram(read):
    trace = read("0 20 1\n20 40 6\n40 60 3\n")
    assert (trace.packets, trace.median_ms, trace.ordered) == (10, 30, False)


@pytest.mark.parametrize("prefix", logs.PREFIXES[1:])
def test_stamps_give_the_spacing(read, prefix):
    replies = (logs.stamp(prefix, 2 * step) + reply(ONE, step, 9) for step in range(5))
    assert read("".join(replies)).spacing_ms == 2000


def test_a_clock_that_ticks_slower_than_the_packets_gives_their_mean_spacing(read):
    rows = (f"{logs.stamp('%d.%m.%Y %H:%M:%S', step // 10)};7\n" for step in range(101))
    assert read("time;rtt_ms\n" + "".join(rows)).spacing_ms == 100


def test_the_size_limit_holds_once_a_file_is_unpacked(read, monkeypatch):
    monkeypatch.setattr("ncs_gym.traces.text.MAX_BYTES", 10_000)
    for content in (gzip.compress(b"5\n" * 6000), logs.workbook([["5"]] * 300)):
        assert len(content) < 10_000
        with pytest.raises(ncs_gym.InputError, match="10,000 bytes once unpacked"):
            read(content)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda book: book.create_sheet("other").append([3]), "several sheets (Sheet, other)"),
        (lambda book: book.active.append(["=A2+1"]), "formulas have no values"),
    ],
)
def test_a_workbook_that_leaves_doubt_is_refused(read, change, message):
    book, content = (
        openpyxl.load_workbook(io.BytesIO(logs.workbook([["rtt_ms"], ["5"]]))),
        io.BytesIO(),
    )
    change(book)
    book.save(content)
    with pytest.raises(ncs_gym.InputError, match=re.escape(message)):
        read(content.getvalue())


def test_a_first_row_with_a_stamp_is_data_whatever_its_latency(read):
    table = "timestamp,rtt_ms,note\n2024-03-01 10:00:00,{},a\n2024-03-01 10:00:01,7,a\n"
    assert_allclose(read(table.format("")).latencies_ms, [nan, 7])
    with pytest.raises(ncs_gym.InputError, match="line 2 has 'about 7'"):
        read(table.format("about 7") + table.split("\n", 2)[2] * 3)
