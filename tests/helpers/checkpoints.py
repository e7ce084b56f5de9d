"""Reading and writing checkpoints in their released format: one JSON value a line, after its CRC-32."""

import json
import zlib


def read_checkpoint(file):
    """Return the header, and the finished steps as [label, value] pairs."""
    header, *steps = (json.loads(line)[1] for line in file.read_bytes().splitlines())
    return header, steps


def write_checkpoint(file, header, steps):
    texts = (json.dumps(value).encode() for value in (header, *steps))
    file.write_bytes(b"".join(b"[%d, %s]\n" % (zlib.crc32(text), text) for text in texts))
