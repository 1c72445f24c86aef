"""A stand-in for ssh, which runs a command on this machine behind a line with a delay.

usage: delay.py SECONDS HOST COMMAND...

Each direction delays its bytes by SECONDS, and carries as many at a time as it is given.
"""

import fcntl
import os
import queue
import subprocess
import sys
import threading
import time
from contextlib import suppress

PIECE_BYTES = 1 << 20
MAX_PIECES_IN_FLIGHT = 1024


def _carry(source: int, sink: int, delay: float) -> None:
    """Copies `source` to `sink`, and then closes `sink`."""
    in_flight: queue.Queue[tuple[float, bytes]] = queue.Queue(MAX_PIECES_IN_FLIGHT)

    def read() -> None:
        with suppress(ConnectionResetError):
            while piece := os.read(source, PIECE_BYTES):
                in_flight.put((time.monotonic() + delay, piece))
        in_flight.put((0, b""))

    threading.Thread(target=read, daemon=True).start()
    with suppress(BrokenPipeError), open(sink, "wb") as output:
        while (item := in_flight.get())[1]:
            due, piece = item
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            output.write(piece)
            output.flush()


def main() -> int:
    delay, command = float(sys.argv[1]), " ".join(sys.argv[3:])
    (far_input, there), (back, far_output) = os.pipe(), os.pipe()
    fcntl.fcntl(there, fcntl.F_SETPIPE_SZ, PIECE_BYTES)
    far = subprocess.Popen(["sh", "-c", command], stdin=far_input, stdout=far_output)
    os.close(far_input)
    os.close(far_output)
    threading.Thread(target=_carry, args=(0, there, delay), daemon=True).start()
    _carry(back, 1, delay)
    return far.wait()


if __name__ == "__main__":
    sys.exit(main())
