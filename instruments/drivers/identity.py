"""Asks an instrument who it is, before anything is known of how it ends its replies."""

import re

from instruments.errors import PassingFault
from instruments.links import Link

MOST_BYTES = 4096  # an earlier program may have left replies unread
QUIET = 0.05
_IDENTITY = re.compile(r'"?[A-Za-z][A-Za-z&. -][^,]*(,[^,]*){3,}')


def identify(link: Link) -> str:
    """Opens the link, sends *IDN? and nothing else, and closes it."""
    return _exchange(link)[0]


def reply_ending(link: Link) -> bytes:
    """The last byte of a reply. On RS-232 it may be CR, which a panel setting can change."""
    return _exchange(link)[1]


def model_field(identity: str) -> str:
    return identity.partition(",")[2].partition(",")[0].strip(' "')


def _exchange(link: Link) -> tuple[str, bytes]:
    link.open()
    try:
        link.write(b"*IDN?\n")
        line = b""
        for _ in range(MOST_BYTES):
            byte = link.read(1)
            if byte not in (b"\r", b"\n"):
                line += byte
            elif _IDENTITY.fullmatch(text := line.decode("ascii", "replace").strip("\0 ")):
                return text, b"\n" if byte == b"\n" or link.drain(QUIET).endswith(b"\n") else byte
            else:
                line = b""
        raise PassingFault("The answer to *IDN? is no identity. Check the address and the link settings.")
    finally:
        link.close()
