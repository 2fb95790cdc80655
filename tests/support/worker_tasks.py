"""What the tests of local workers run in them."""

import os
import signal
import time


def describe(_):
    print("noise on standard output")
    return (
        f"{os.getpid()} {os.environ['OMP_NUM_THREADS']} {os.environ['NUMBA_NUM_THREADS']}".encode()
    )


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


def wait_for_ever(path):
    open(path, "w").close()
    time.sleep(600)
