"""Writes a known trace as many programs and people would. None is a lost packet."""

import datetime
import gzip
import io

import openpyxl

HOST = "192.0.2.1"
LINUX_WORDS = {
    "utf-8": ("bytes of data.", "bytes from", "time={} ms", "{} packets transmitted, {} received"),
    "cp1252": ("Bytes Daten.", "Bytes von", "Zeit={} ms", "{} Pakete übertragen, {} empfangen"),
    "cp850": ("octets de données.", "octets de", "temps={} ms", "{} paquets transmis, {} reçus"),
    "cp1251": ("байт данных.", "байт от", "время={} мс", "{} пакетов передано, {} получено"),
    "shift_jis": ("バイトのデータ", "バイト応答", "時間={}ミリ秒", "送信数 {}, 受信数 {}"),
    "gbk": ("字节的数据。", "字节，来自", "时间={} 毫秒", "已发送 {} 个包， 已接收 {} 个包"),
}
WINDOWS_WORDS = {
    "utf-8": ("Pinging", "Reply from", "bytes=32 time={}ms", "Request timed out."),
    "cp850": ("Ping für", "Antwort von", "Bytes=32 Zeit={}ms", "Zeitüberschreitung."),
    "cp866": ("Обмен с", "Ответ от", "байт=32 время={}мс", "Превышен интервал ожидания."),
    "cp1252": ("Skickar till", "Svar från", "byte=32 tid={}ms", "Begäran gjorde timeout."),
}
PREFIXES = [
    "", "[%s.250000] ", "%Y-%m-%d %H:%M:%S ", "%Y-%m-%dT%H:%M:%S+01:00: ", "%d.%m.%Y %H:%M:%S - ",
    "%b %d %H:%M:%S ", "%a %b %d %H:%M:%S UTC %Y: ", "[%H:%M:%S] ", "%m/%d/%Y %I:%M:%S %p - ",
]  # fmt: skip


def clock(step):
    return datetime.datetime(2024, 3, 1, 10, tzinfo=datetime.timezone.utc) + datetime.timedelta(
        0, step
    )


def stamp(form, step):
    return clock(step).strftime(form.replace("%s", str(int(clock(step).timestamp()))))


def linux(rng, times, encoding=None, first=1):
    encoding = encoding or rng.choice(list(LINUX_WORDS))
    data, origin, time, totals = LINUX_WORDS[encoding]
    size = "(192.0.2.1) 56(84)" if first else "(192.0.2.1): 56"
    lines = [f"PING example.org {size} {data}"]
    for number, latency in enumerate(times, first):
        if latency:
            lines.append(f"64 {origin} {HOST}: icmp_seq={number} ttl=57 {time.format(latency)}")
            lines += [lines[-1] + " (DUP!)"] * (rng.random() < 0.1)
        elif rng.random() < 0.4:
            lines.append(f"From 192.0.2.9 icmp_seq={number} Destination Host Unreachable")
    totals = totals.format(len(times), sum(map(bool, times)))
    return [*lines, "", "--- example.org ping statistics ---", f"{totals}, 12,5% loss"], encoding


def macos(rng, times):
    return linux(rng, times, "utf-8", first=0)


def loop_of_pings(rng, times):
    encoding = rng.choice(list(LINUX_WORDS))
    return [line for time in times for line in linux(rng, [time], encoding)[0]], encoding


def windows(rng, times):
    encoding = rng.choice(list(WINDOWS_WORDS))
    start, origin, time, failure = WINDOWS_WORDS[encoding]
    replies = [f"{origin} {HOST}: {time.format(t)} TTL=57" if t else failure for t in times]
    arrived = sum(map(bool, times))
    totals = f"    P: S = {len(times)}, R = {arrived}, L = {len(times) - arrived} (9% v),"
    ending = ["", f"Stat {HOST}:", totals, "Ms:", "    Min = 1ms, Max = 2ms, Avg = 1ms"]
    return ["", f"{start} {HOST} : 32 bytes:", *replies, *ending[: rng.choice([0, 5])]], encoding


def fping(rng, times):
    outcomes = (f"64 bytes, {time} ms" if time else "timed out" for time in times)
    return [f"{HOST} : [{n}], {text} (9 avg, 0% loss)" for n, text in enumerate(outcomes)], "utf-8"


def table(rng, times):
    """Rows of cells, with a header if it needs one."""
    mark, steps = rng.choice(["-1", "NaN", "timeout", "lost"]), range(len(times))
    unit, factor = rng.choice([("ms", 1), ("us", 1000), ("s", 0.001)])
    named = [f"{time * factor:.8g}" if time else mark for time in times]
    sent = [1_700_000_000 + step for step in steps]
    columns = rng.choice(
        [
            {f"{rng.choice(['rtt', 'Latency', 'delay'])}_{unit}": named},
            {
                "rtt_ms": [t or 0 for t in times],
                "status": ["OK" if t else "Timeout" for t in times],
            },
            {"rtt_ms": [t or 999 for t in times], "lost": [int(not t) for t in times]},
            {
                "send_time": sent,
                "recv_time": [
                    f"{s + t / 1e3:.6f}" if t else mark for s, t in zip(sent, times, strict=True)
                ],
            },
            {"": [time or mark for time in times]},
        ]
    )
    extras = {
        "seq": [step + 1 for step in steps],
        "timestamp": [stamp("%Y-%m-%dT%H:%M:%S", step) for step in steps],
        "host": [HOST for _ in steps],
        "size": [rng.choice([64, 1200]) for _ in steps],
        "thread": [rng.randint(1, 4) for _ in steps],
    }
    chosen = [*rng.sample(list(extras.items()), rng.randint(0, 3)), *columns.items()]
    rng.shuffle(chosen)
    rows = zip(*([name, *map(str, cells)] for name, cells in chosen), strict=True)
    return list(rows)["" in columns :]


def workbook(rows):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append([float(c) if c.replace(".", "", 1).isdigit() else c for c in row])
    book.save(content)
    return content.getvalue()


def written(rng, times):
    """The content of a file that holds these latencies."""
    if rng.random() < 0.5:
        lines, legacy = rng.choice([linux, macos, loop_of_pings, windows, fping])(rng, times)
        prefix, colour = rng.choice(PREFIXES), rng.choice(["{}", "\x1b[1;32m{}\x1b[0m"])
        lines = [stamp(prefix, step) + colour.format(line) for step, line in enumerate(lines)]
    elif rng.random() < 0.1:
        return workbook(table(rng, times))
    else:
        delimiter, legacy = rng.choice(",;\t "), "cp1252"
        lines = [delimiter.join(row) for row in table(rng, times)]
    text = "".join(line + rng.choice(["\n", "\r\n"]) for line in lines)
    content = text.encode(rng.choice([legacy, "utf-8", "utf-8-sig", "utf-16"]))
    return gzip.compress(content) if rng.random() < 0.1 else content
