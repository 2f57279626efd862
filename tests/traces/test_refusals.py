"""Other columns count only beyond doubt, and the flags that a refusal names work."""

import csv
import json
import re
import shlex

import logs
import pytest
from helpers import ROOT
from numpy import nan
from numpy.testing import assert_allclose

import ncs_gym
from ncs_gym.cli.reports import network

CASES = ROOT / "tests/data/trace_options"
EXPECTED = list(csv.DictReader((CASES / "expected.csv").read_text().splitlines()))
ANSWERS = {
    "histogram_interval_frequency.txt": {"histogram": True},
    "sparse_columns.csv": {"empty_cells": "skip"},
    "status_false.txt": {"status_column": 2},
}


def figures(trace):
    return [trace.packets, trace.lost, trace.median_ms]


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["file"])
def test_the_cases(case, read):
    content, options = (CASES / case["file"]).read_bytes(), json.loads(case["options"])
    if case["outcome"] != "read":
        with pytest.raises(ncs_gym.InputError, match=f"{case['message_names']}.*of numbers: "):
            read(content, **options)
    if case["message_names"] == "header":
        content = b"send_time,recv_time\n" + content
    if case["outcome"] != "refuse":
        trace = read(content, **options, **ANSWERS.get(case["file"], {}))
        assert_allclose(figures(trace), [float(case[k]) for k in ("packets", "lost", "median_ms")])


@pytest.mark.parametrize(
    "file", ["image_names", "numeric_header", "sparse_columns", "three_streams"]
)
def test_a_table_saved_in_another_way_reads_the_same(read, file):
    text = (CASES / f"{file}.csv").read_text()
    options = {
        "numeric_header": {"column": 3},
        "sparse_columns": {"column": "camera_ms", "empty_cells": "skip"},
        "three_streams": {"where": {"camera_id": "left"}},
    }.get(file, {})
    german = re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))
    sheet = logs.workbook(list(csv.reader(text.splitlines())))
    for saved in (german.encode("cp1252"), text.replace(",", "\t").encode("utf-16"), sheet):
        assert_allclose(read(saved, **options).latencies_ms, read(text, **options).latencies_ms)


def as_keywords(flags):
    parsed = network.make_context("network", ["file", *shlex.split(flags)]).params
    return {key: value for key, value in parsed.items() if key in flags.replace("-", "_")}


STREAMS = "arm,seq,rtt_ms\nl,1,5\nr,1,9\nl,2,6\nr,2,8\n"
TASKS = "latency_ms,success\n5,true\n9,false\n6,true\n"
SENSORS = "t,cam_delay_ms,imu\n0,5,\n1,,0.3\n2,7,\n"
THINNED = "seq,rtt_ms\n0,5\n3,6\n6,8\n9,7\n"
TARGETS = "target,latency_ms\ncup,5\nbox,9\ncup,6\n"


@pytest.mark.parametrize(
    ("table", "flags", "latencies"),
    [
        (STREAMS, "--where 'arm=l'", [5, 6]),
        (STREAMS, "--sequence-column none", [5, 9, 6, 8]),
        (STREAMS, "--sequence-column 'seq'", [5, 6]),
        (TASKS, "--status-column 'success'", [5, nan, 6]),
        (TASKS, "--status-column none", [5, 9, 6]),
        ("rtt_ms,status\n20,200\n5000,504\n21,200\n", "--status-column 'status'", [20, nan, 21]),
        ("rtt_ms,tracking\n20,ok\n25,lost\n21,ok\n", "--status-column none", [20, 25, 21]),
        (SENSORS, "--empty-cells skip", [5, 7]),
        (SENSORS, "--empty-cells lost", [5, nan, 7]),
        (THINNED, "--sequence-column none", [5, 6, 8, 7]),
        (THINNED, "--sequence-column 'seq'", [5, nan, nan, 6, nan, nan, 8, nan, nan, 7]),
        ("seq,rtt_ms\n1,5\n,6\n3,8\n", "--sequence-column none", [5, 6, 8]),
        (
            "arm,seq,rtt_ms\nl,1,5\nr,51,9\nl,2,6\nr,52,8\nl,3,7\nr,53,8\n",
            "--where 'arm=l'",
            [5, 6, 7],
        ),
        (TARGETS, "--host-column none", [5, 9, 6]),
        ("bin,latency_ms,x,y\n2,5,0,0\n1,9,0,0\n", "--no-histogram", [5, 9]),
    ],
)
def test_a_refusal_names_a_flag_that_works(read, table, flags, latencies):
    with pytest.raises(ncs_gym.InputError, match=re.escape(flags) + ".*columns of numbers: '"):
        read(table)
    assert_allclose(read(table, **as_keywords(flags)).latencies_ms, latencies)


def test_every_listed_column_can_be_chosen(read):
    table = ",a,a,b c,name\n7,0,5,9,x\n3,4,6,2,y\n"
    with pytest.raises(ncs_gym.InputError) as refusal:
        read(table)
    listed = str(refusal.value).partition("numbers: ")[2].split(", ")
    got = [read(table, **as_keywords(f"--column {name}")).latencies_ms for name in listed]
    assert_allclose(got, [[7, 3], [0, 4], [5, 6], [9, 2]])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("-,-\n", "line 2 has '-' in column 1, where a send time belongs"),
        ("1700000000.0,oops\n", "line 2 has 'oops' in column 2"),
        ("1700000000.0,1699999999.0\n", "line 2 has .* before its send time"),
    ],
)
def test_a_refusal_names_the_line_to_delete(read, line, cause):
    table = "send_time,recv_time\n{}" + "1700000001.0,1700000001.5\n" * 5
    with pytest.raises(ncs_gym.InputError, match=cause):
        read(table.format(line))
    assert_allclose(read(table.format("")).latencies_ms, [500] * 5)


def test_an_empty_column_of_receive_times_is_named(read):
    with pytest.raises(ncs_gym.InputError, match="'recv_time' is empty"):
        read("send_time,recv_time\n1700000001.0,\n1700000002.0,\n")


@pytest.mark.parametrize(
    "table",
    [
        "seq_len,latency_ms\n16,5\n64,9\n32,6\n",
        "sequence,latency_ms\nmh_01,5\nmh_02,9\nmh_02,6\n",
        "ghost,latency_ms\na,5\nb,9\na,6\n",
        "latency_ms,keyframe\n5,True\n9,False\n6,True\n",
        "latency_ms,freq_hz\n5,29.5\n9,30.25\n6,30.5\n",
        "0,latency_ms\n3,5.0\n1,9\n7,6\n",
        "rtt_ms\n------\n5\n9\n6\n------\n",
        "n  rtt_ms\n-  ------\n1  5\n---------\n2  9\n3  6\n",
        "trial,rtt_ms\n1,5\n2,9\n3,6\nStd Dev,2\nMean (ms),7\np95,9\n",
        "send_time,recv_time\n" + "".join(f"10:00:00.000,10:00:00.00{n}\n" for n in (5, 9, 6)),
        ",0\n0,5.0\n1,9\n2,6\n",
    ],
)
def test_what_only_looks_as_if_it_counted(read, table):
    assert_allclose(read(table).latencies_ms, [5, 9, 6])


def test_columns_can_be_named_and_rows_kept(read):
    table = "who,kind,n,how,rtt_ms\na,x,1,ok,5\nb,x,1,ok,9\na,y,2,ok,1\na,x,3,error,6\na,x,4,ok,7\n"
    named = {"host_column": "who", "sequence_column": 3, "status_column": "how"}
    trace = read(table, host="a", where={"kind": "X"}, **named)
    assert_allclose(trace.latencies_ms, [5, nan, nan, 7])
    with pytest.raises(ncs_gym.InputError, match="unknown value in column 'kind' 'z'"):
        read(table, where={"kind": "z"})


@pytest.mark.parametrize("errors", [0, 1, 500])
def test_a_long_line_of_fping(read, errors):
    error = "ICMP Host Unreachable from 192.0.2.1 for ICMP Echo sent to 192.0.2.2\n"
    for name in ("a", "ab", "abc", "abcd", "abcde"):  # so that the head ends at each character
        trace = read(error * errors + f"{name} : " + "12.5 " * 5000 + "-\n")
        assert figures(trace) == [5001, 1, 12.5]


def test_a_remark_on_a_reply_in_any_language(read):
    line = "64 bytes from 192.0.2.3: icmp_seq={} ttl=64 time={} ms ({}!)\n"
    rows = [(1, 5, "AUTRE ADRESSE"), (1, 9, "DUP"), (2, 6, "BAD CHECKSUM"), (3, 7, "AUTRE ADRESSE")]
    assert_allclose(read("".join(line.format(*row) for row in rows)).latencies_ms, [5, nan, 7])


def test_rows_that_a_filter_took_from_a_shared_counter_are_no_losses(read):
    table = "seq,arm,rtt_ms\n1,l,5\n2,l,9\n3,r,1\n4,l,6\n"
    with pytest.raises(ncs_gym.InputError, match="--sequence-column none"):
        read(table, where={"arm": "l"})
    assert read(table, where={"arm": "l"}, sequence_column="none").lost == 0


def test_a_first_row_without_a_latency_is_no_header(read):
    assert_allclose(read("image,latency_ms\na.jpg,\nb.jpg,5\nc.jpg,6\n").latencies_ms, [nan, 5, 6])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (
            ",latency_ms\ncount,1000.0\nmean,56.1\nstd,12.0\nmin,4\n25%,48.0\nmax,95.0\n",
            "other statistics",
        ),
        ("from_ms,to_ms,count\n0,10,5\n10,20,50\n20,inf,2\n", "no upper edge"),
    ],
)
def test_a_summary_that_hides_its_latencies_is_refused(read, table, cause):
    with pytest.raises(ncs_gym.InputError, match=cause):
        read(table)


def test_dashes_amid_a_single_column_are_named(tmp_path):
    (tmp_path / "log.csv").write_text("rtt_ms\n12\n---\n13\n")
    with pytest.raises(ncs_gym.InputError, match="line 3 has '---'"):
        ncs_gym.read_trace(tmp_path / "log.csv")
