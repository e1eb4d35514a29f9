"""The program of a worker process. It is run as a script, so that it starts without importing JAX.

It reads pickled messages from its standard input: the search path, what makes the function, and then each
call's arguments. It answers each call with ("begun",), and then ("returned", output) or ("raised", error,
traceback).

Run with the argument "guard", it is the process that ends a pool's workers if the run is killed. A worker
cannot do that itself: while the function is in C code that holds the GIL, none of its threads run.
"""

import contextlib
import os
import pickle
import signal
import sys
import threading
import traceback
from typing import BinaryIO


def send(file: BinaryIO, data: bytes) -> None:
    file.write(len(data).to_bytes(8, "little") + data)
    file.flush()


def receive(file: BinaryIO) -> bytes | None:
    """Read one message, or return None once the other side has gone."""
    size = int.from_bytes(file.read(8), "little")
    data = file.read(size)
    return data if size and len(data) == size else None


def kill_with_children(pid: int, *, has_ended: bool = False) -> None:
    """End a worker with all that it has started: its process group, and the children that have left that."""
    import psutil

    family = []
    with contextlib.suppress(psutil.Error):
        if not has_ended:  # or else its number may belong to another by now
            family = [*(process := psutil.Process(pid)).children(recursive=True), process]
    for member in family[:-1]:
        with contextlib.suppress(psutil.Error):
            member.kill()
    with contextlib.suppress(OSError, AttributeError):
        os.killpg(pid, signal.SIGKILL)
    with contextlib.suppress(psutil.Error, IndexError):
        family[-1].kill()


def _guard() -> None:
    """Read the search path, and then each new list of workers. When the run is gone, end them."""
    run, pids = os.getppid(), list[int]()
    sys.path[:] = pickle.loads(receive(sys.stdin.buffer) or sys.exit())

    def listen() -> None:
        while (message := receive(sys.stdin.buffer)) is not None:
            pids[:] = pickle.loads(message)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    while listener.is_alive() and os.getppid() == run:  # a forked child of the run may keep the pipe open
        listener.join(0.5)
    listener.join(0.1)
    for pid in pids:
        kill_with_children(pid)
    os._exit(0)


def _raised(error: BaseException) -> bytes:
    import cloudpickle

    trace = "".join(traceback.format_exception(error))
    # Taken apart, since pickle cannot rebuild an exception whose constructor takes other arguments.
    for form in (error, (type(error), error.args, vars(error)), (type(error), (str(error),), {})):
        with contextlib.suppress(Exception):
            pickle.loads(data := cloudpickle.dumps(("raised", form, trace)))
            return data
    return pickle.dumps(("raised", RuntimeError(repr(error)), trace))


def _serve(output: int) -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(output, 1)  # where the function's own prints go
    sys.path[:] = pickle.loads(receive(requests) or sys.exit())
    import cloudpickle

    code, fun = receive(requests) or sys.exit(), None
    while (request := receive(requests)) is not None:
        try:
            fun, arguments = pickle.loads(code)() if fun is None else fun, pickle.loads(request)
            send(answers, pickle.dumps(("begun",)))
            answer = cloudpickle.dumps(("returned", fun(*arguments)))
        except (Exception, KeyboardInterrupt) as error:
            answer = _raised(error)
        sys.stdout.flush()
        send(answers, answer)
    kill_with_children(os.getpid())


if __name__ == "__main__":
    try:
        _guard() if sys.argv[1] == "guard" else _serve(int(sys.argv[1]))
    except SystemExit as ending:  # of the function's. A normal exit would wait for its threads
        os._exit(ending.code if isinstance(ending.code, int) else 1)
    except BrokenPipeError:  # the run is gone
        kill_with_children(os.getpid())
