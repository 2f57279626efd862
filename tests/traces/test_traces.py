import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import ncs_gym


def reply(number, time, ending=""):
    return f"64 bytes from 192.0.2.1: icmp_seq={number} ttl=57 time={time} ms{ending}\n"


LINUX = (
    "PING host (192.0.2.1) 56(84) bytes of data.\n"
    + reply(2, 20.5)
    + reply(2, 99, " (DUP!)")
    + "no answer yet for icmp_seq=3\n"
    + reply(4, 31)
    + reply(3, 1500)
    + "From 192.0.2.9 icmp_seq=5 Destination Host Unreachable\n"
    + "\n--- host ping statistics ---\n"
    + "7 packets transmitted, 3 received, +1 duplicates, +1 errors, "
    + "57% packet loss, time 6006ms\n"
    + "rtt min/avg/max/mdev = 20.5/412.6/1500.0/628.5 ms\n"
)
MACOS = (
    "PING host (192.0.2.1): 56 data bytes\n"
    + reply(0, 12.25)
    + "Request timeout for icmp_seq 1\nRequest timeout for icmp_seq 2\n"
    + reply(1, 2100)
    + "^C\n--- host ping statistics ---\n"
    + "4 packets transmitted, 2 packets received, 50.0% packet loss\n"
)
WINDOWS = """
Pinging 192.0.2.1 with 32 bytes of data:
Reply from 192.0.2.1: bytes=32 time=14ms TTL=57
Request timed out.
Reply from 192.0.2.1: bytes=32 time<1ms TTL=57
Reply from 192.0.2.9: Destination host unreachable.

Ping statistics for 192.0.2.1:
    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),
Approximate round trip times in milli-seconds:
    Minimum = 0ms, Maximum = 14ms, Average = 7ms
"""
GERMAN = """
Ping wird ausgeführt für 192.0.2.1 mit 32 Bytes Daten:
Antwort von 192.0.2.1: Bytes=32 Zeit=14ms TTL=57
Zeitüberschreitung der Anforderung.
Antwort von 192.0.2.1: Bytes=32 Zeit<1ms TTL=57
Zeitüberschreitung der Anforderung.

Ping-Statistik für 192.0.2.1:
    Pakete: Gesendet = 4, Empfangen = 2, Verloren = 2
    (50% Verlust),
Ca. Zeitangaben in Millisek.:
    Minimum = 0ms, Maximum = 14ms, Mittelwert = 7ms
"""
FRENCH = """
Envoi d'une requête 'Ping'  192.0.2.1 avec 32 octets de données :
Réponse de 192.0.2.1 : octets=32 temps=14 ms TTL=57
Délai d'attente de la demande dépassé.
Réponse de 192.0.2.1 : octets=32 temps<1ms TTL=57
Délai d'attente de la demande dépassé.

Statistiques Ping pour 192.0.2.1:
    Paquets : envoyés = 4, reçus = 2, perdus = 2 (perte 50%),
"""
RUSSIAN = """
Обмен пакетами с 192.0.2.1 по с 32 байтами данных:
Ответ от 192.0.2.1: число байт=32 время=14мс TTL=57
Превышен интервал ожидания для запроса.
Ответ от 192.0.2.1: число байт=32 время<1мс TTL=57
Превышен интервал ожидания для запроса.

Статистика Ping для 192.0.2.1:
    Пакетов: отправлено = 4, получено = 2, потеряно = 2
    (50% потерь)
"""
WINDOWS_LATENCIES = [14, nan, 0.5, nan]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("change", [str, str.upper, lambda text: text.replace("\n", "\r\n")])
@pytest.mark.parametrize(
    ("log", "latencies"),
    [
        (LINUX, [nan, 20.5, 1500, 31, nan, nan, nan]),
        (MACOS, [12.25, 2100, nan, nan]),
        (WINDOWS, WINDOWS_LATENCIES),
    ],
    ids=["linux", "macos", "windows"],
)
def test_ping(read, log, latencies, change, encoding):
    assert_array_equal(read(change(log), encoding).latencies_ms, latencies)


@pytest.mark.parametrize(
    ("log", "encoding"),
    [
        (GERMAN, "cp850"),
        (GERMAN, "utf-16"),
        (FRENCH, "cp850"),
        (RUSSIAN, "cp866"),
        (RUSSIAN, "utf-8"),
    ],
    ids=["german-850", "german-16", "french", "russian-866", "russian-8"],
)
def test_a_translated_windows_ping(read, log, encoding):
    assert_array_equal(read(log, encoding).latencies_ms, WINDOWS_LATENCIES)


def test_sequence_numbers_wrap_around(read):
    numbers = [65534, 65535, 1, 2]
    assert_array_equal(
        read("".join(reply(n, 10 + i) for i, n in enumerate(numbers))).latencies_ms,
        [10, 11, nan, 12, 13],
    )
    assert_array_equal(
        read("seq,rtt_ms\n" + "".join(f"{n},7\n" for n in numbers)).latencies_ms, [7, 7, nan, 7, 7]
    )


@given(st.lists(st.none() | st.integers(1, 9999), min_size=1, max_size=30))
def test_any_pattern_of_losses_comes_back(read, times):
    replies = [reply(number, time / 10) for number, time in enumerate(times, 1) if time]
    summary = f"{len(times)} packets transmitted, {len(replies)} received, 0% packet loss\n"
    trace = read("PING h (192.0.2.1) 56(84) bytes of data.\n" + "".join(replies) + summary)
    assert_array_equal(trace.latencies_ms, [time / 10 if time else nan for time in times])


@pytest.mark.parametrize(
    "table",
    [
        "seq,rtt_ms\n1,12.5\n2,\n3,40\n4,8.25\n",
        "seq,rtt_ms\n1,12.5\n3,40\n3,90\n4,8.25\n",
        "Seq;RTT (ms)\n1;12,5\n2;NaN\n3;40\n4;8,25\n",
        "Link test, May 2026\n\nseq,rtt_ms,note\n1,12.5\n2,-1,gone\n,,\n\n3,40,\n4,8.25,\n",
        '"seq","rtt_ms"\n"1","12.5"\n"2",""\n"3","40"\n"4","8.25"\n',
        "seq,latency\n-,s\n1,0.0125\n2,timeout\n3,0.04\n4,0.00825\n",
        "name,seq,rtt_ms\na,1,12.5\na,2,\na,3,40\na,4,8.25\nTotal,10,60.75\n",
        "seq,rtt_ms\n１,１２.５\n2,\n3,40\n4,8.25\n",
        "1700000000.1\t1\t12.5\n1700000000.2\t2\t-1\n1700000000.3\t3\t40\n1700000000.4\t4\t8.25\n",
        "seq;rtt_us\n1;12.500,0\n2;\n3;40.000,0\n4;8.250,0\n",
        "# made by a script\ndelay_us\n12500\n-1\n40000\n8250\n",
        "count,rtt_ms\n1,12.5\n2,-1\n3,40\n4,8.25\n",
        "12.5 ms\nlost\n40 ms\n8.25 ms\n",
        'rtt_ms\n12.5\n""\n40\n8.25\n',
    ],
)
def test_tables_as_people_save_them(read, table):
    assert_allclose(read(table).latencies_ms, [12.5, nan, 40, 8.25])


@pytest.mark.parametrize(
    ("table", "flag", "options", "latencies"),
    [
        ("up_delay_ms,down_delay_ms\n5,7\n6,9\n", "--column", {"column": "down_delay_ms"}, [7, 9]),
        ("0.012\n0.015\n", "--unit", {"unit": "s"}, [12, 15]),
        ("12,5\n9,25\n", "--decimal", {"decimal": ","}, [12.5, 9.25]),
        ("rtt_ms\n12\n\n15\n", "--empty-lines", {"empty_lines": "lost"}, [12, nan, 15]),
        ("rtt_ms\n12\n\n15\n", "--empty-lines", {"empty_lines": "skip"}, [12, 15]),
        ("rtt_ms,count\n10,2\n20,3\n30,5\n", "--histogram", {"histogram": True}, [10, 20, 30]),
        ("1 30\n2 50\n3 20\n", "--no-histogram", {"histogram": False}, [30, 50, 20]),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(read, table, flag, options, latencies):
    with pytest.raises(ncs_gym.InputError, match=flag):
        read(table)
    assert_allclose(read(table, **options).latencies_ms, latencies)


@pytest.mark.parametrize(
    "table",
    [
        "delay_ms,count\n10,1\n30,6\n50,3\n",
        "count,delay_ms\n1,10\n6,30\n3,50\n",
        "delay,count\n(ms),(n)\n10,1\n30,6\n50,3\nTotal,10\n",
        "from_ms,to_ms,count\n0,20,1\n20,40,6\n40,60,3\n",
    ],
)
def test_histograms(read, table):
    trace = read(table)
    assert (trace.packets, trace.lost, trace.median_ms) == (10, 0, 30)
    assert_allclose(trace.delay_law(0.01, one_way=False), [0, 0.1, 0.6, 0.3])


def test_a_histogram_can_count_losses(read):
    trace = read("delay_ms,count\n-1,2\n10,1\n30,7\n")
    assert (trace.packets, trace.lost, trace.median_ms) == (10, 2, 30)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (b"\x1f\x8b\x08\x00\x01\x02\x03", "not text"),
        ("just words\nand more words\n", "neither"),
        ("seq,rtt_ms\n1,#DIV/0!\n2,5\n3,7\n", "line 2 has '#DIV/0!'"),
        ("rtt_ms\n#VALUE!\n5\n7\n", "line 2 has '#VALUE!'"),
        ("rtt_ms\n5\n-3\n", "negative latency"),
        ("seq,rtt_ms\n1,5\n2,6\n900000000,7\n", "past the limit"),
        (LINUX.replace("3 received", "5 received"), "summary says 5 of 7"),
        (WINDOWS.replace("Request timed out.\n", ""), "summary says 4"),
    ],
    ids=range(9),
)
def test_a_bad_file_names_its_cause(read, content, message):
    with pytest.raises(ncs_gym.InputError, match=message):
        read(content)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(256_000_001)
    with pytest.raises(ncs_gym.InputError, match="past the limit of 256,000,000"):
        ncs_gym.read_trace(tmp_path / "huge.csv")


@pytest.mark.parametrize("step_us", [100, 300, 700, 1100, 10_000])
def test_a_latency_of_whole_steps_is_not_rounded_up_by_a_float_error(read, step_us):
    steps = np.arange(1, 200)
    rows = [*(steps * step_us), *(steps * step_us + 1)]
    trace = read("delay_us\n" + "".join(f"{row}\n" for row in rows))
    assert_array_equal(trace.delay_steps(step_us / 1e6, one_way=True), [*steps, *(steps + 1)])
