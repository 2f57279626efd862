"""Names the kinds of file that we do not read, and says what to record instead."""

import re

from ncs_gym.checks import InputError

_WHAT_IS_READ = (
    "ncs-gym reads the output of ping and fping, a table of latencies or of send and receive times "
    "(text or .xlsx), and a histogram, also in gzip. To record a good one, run: "
    "ping -i 0.01 -c 3000 HOST > ping.log"
)
_OTHERS = {
    r'\A\s*(\{\s*["}]|\[\s*[{\["]|\[[-\d\s.nul]*,[-\d\s.,nul]*(\]\s*)?\Z)': "it is JSON",
    r"\A\s*<[?!a-z]": "it is XML or HTML",
    r"loss%\s+snt|mtr_version": "it is a report of mtr, which has only averages for each hop",
    r"\] +[\d.]+- *[\d.]+ +sec ": "it is a report of iperf, which has jitter but no latencies",
    r"echo \(ping\) re|icmp6?,? echo re": "it is a packet capture, as from Wireshark or tcpdump",
    r"^\s*(traceroute6? to|tracing route to) ": "it is a traceroute, with a line for each hop",
    r"iterations \(warmup": "it is the output of psping",
}


def unread_kind(cause: str) -> InputError:
    return InputError(f"{cause}. {_WHAT_IS_READ}")


def refuse_other_kinds(head: str) -> None:
    for pattern, cause in _OTHERS.items():
        if re.search(pattern, head, re.MULTILINE):
            raise unread_kind(cause)
