"""Chooses one host of a file that has several, as each host is a network of its own."""

import functools
import re
from collections.abc import Iterable

from ncs_gym.checks import InputError, unknown

ADDRESS = r"(?<![\w.:])(?:\d{1,3}(?:\.\d{1,3}){3}|(?:[0-9a-f]{0,4}:){2,7}[0-9a-f]{1,4})"
_ADDRESS = re.compile(ADDRESS)
_DOMAINS = "com|org|net|edu|gov|info|dev|app|cloud|local|lan|home|internal|[a-z][a-z]"
_HOST = re.compile(rf"{ADDRESS}|(?:[a-z][\w-]*\.)+(?:{_DOMAINS})")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d:\d\d")  # which has the shape of an IPv6 address
MAX_LISTED = 8  # choices in a message
_ENOUGH_HOSTS = 800  # a file with more is refused without comparing all its hosts


@functools.lru_cache(maxsize=4096)  # a log repeats itself
def addresses_in(text: str) -> tuple[str, ...]:
    return tuple(_ADDRESS.findall(text))


def is_host(cell: str) -> bool:
    return _HOST.fullmatch(cell) is not None and not _TIME_OF_DAY.fullmatch(cell)


def choose_host(
    seen: Iterable[frozenset[str]], requested: str | None, or_else: str = ""
) -> frozenset[str]:
    """All names of the one host to read.

    Args:
        seen: Sets of names, each of one host. Sets that share a name are of the same host.
        requested: The user's --host.
        or_else: The end of the message that refuses several hosts.
    """
    hosts: list[frozenset[str]] = []
    for names in dict.fromkeys(seen):
        if not names:
            continue
        same = [host for host in hosts if host & names]
        hosts = [host for host in hosts if not host & names]
        hosts.append(names.union(*same))
        if requested is None and len(hosts) > _ENOUGH_HOSTS:
            break

    labels = sorted(max(host) for host in hosts)
    if requested is not None:
        for host in hosts:
            if requested.lower() in host:
                return host
        raise unknown("host", requested, labels[:MAX_LISTED])
    if len(hosts) > 1:
        listed = ", ".join(labels[:MAX_LISTED])
        if len(labels) > MAX_LISTED:
            listed += ", …"
        raise InputError(
            f"it holds several hosts, which must not be mixed: pass --host ({listed}){or_else}"
        )
    return hosts[0] if hosts else frozenset()
