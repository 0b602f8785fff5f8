"""Ends the command soon after Ctrl-C, whatever it is doing.

Python answers a signal only between two of its own instructions, and a compiled kernel or the
compiler may run for many seconds. Both let other threads run, and a signal can wake a thread.
"""

import os
import signal
import socket
import threading
import time
from functools import cache

_GRACE = 1.0  # seconds, for the command to stop in the usual way

has_answered = threading.Event()  # set once the command has said that it was interrupted


@cache
def exit_after_ctrl_c(status: int, message: str) -> None:
    """For the rest of this process. The workers of --jobs end when it does."""
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        return
    heard, sounded = socket.socketpair()  # Windows takes no pipe here
    sounded.setblocking(False)
    signal.set_wakeup_fd(sounded.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with heard, sounded:
            while signal.SIGINT not in heard.recv(64):
                pass
            time.sleep(_GRACE)
            try:
                if not has_answered.is_set():
                    os.write(2, f"{message}\n".encode())
            finally:
                os._exit(status)

    threading.Thread(target=watch, daemon=True).start()
