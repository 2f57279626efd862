"""A file with several hosts holds several networks. One must be chosen."""

import functools
import re
from collections.abc import Iterable

from ncs_gym.checks import InputError, unknown

ADDRESS = r"(?<![\w.:])(?:\d{1,3}(?:\.\d{1,3}){3}|(?:[0-9a-f]{0,4}:){2,7}[0-9a-f]{1,4})"
_ADDRESS = re.compile(ADDRESS)
_DOMAINS = "com|org|net|edu|gov|info|dev|app|cloud|local|lan|home|internal|[a-z][a-z]"
_HOST = re.compile(rf"{ADDRESS}|(?:[a-z][\w-]*\.)+(?:{_DOMAINS})")
_LISTED = 8


@functools.lru_cache(maxsize=4096)  # a log repeats itself
def addresses_in(text: str) -> tuple[str, ...]:
    return tuple(_ADDRESS.findall(text))


def is_host(cell: str) -> bool:
    return _HOST.fullmatch(cell) is not None and not re.fullmatch(r"\d\d?:\d\d:\d\d", cell)


def choose_host(
    seen: Iterable[frozenset[str]], wanted: str | None, or_else: str = ""
) -> frozenset[str]:
    """All names of the one host to read. Each of `seen` holds names of one host."""
    hosts: list[frozenset[str]] = []
    for names in dict.fromkeys(filter(None, seen)):
        same = [host for host in hosts if host & names]
        hosts = [host for host in hosts if not host & names] + [names.union(*same)]
        if wanted is None and len(hosts) > 100 * _LISTED:
            break
    labels = sorted(max(host) for host in hosts)
    if wanted is not None:
        if not (found := [host for host in hosts if wanted.lower() in host]):
            raise unknown("host", wanted, labels[:_LISTED])
        return found[0]
    if len(hosts) > 1:
        listed = ", ".join(labels[:_LISTED]) + ", …" * (len(labels) > _LISTED)
        raise InputError(
            f"it holds several hosts, which must not be mixed: pass --host ({listed}){or_else}"
        )
    return hosts[0] if hosts else frozenset()
