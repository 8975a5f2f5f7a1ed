"""Tasks that fail in a child process. The module imports little, so that the child starts quickly."""

import os
import signal
import threading


def crashing():
    yield os.environ["SETTING"]
    os.kill(os.getpid(), signal.SIGTERM)


def raising():
    yield 1
    print("some output")
    raise MemoryError("out of memory\nand more")


def hanging():
    yield threading.Event().wait()
