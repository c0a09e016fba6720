"""Takes the interpreter through threads, exceptions, a signal in a loop, and fork."""

import os
import signal
import sys
import threading
import zlib


def interrupt(number: int, _frame: object) -> None:
    raise TimeoutError(signal.Signals(number).name)


def digest(lines: list[bytes], results: list[int]) -> None:
    results.append(zlib.crc32(zlib.compress(b"".join(sorted(lines)))))


def main() -> None:
    with open(sys.argv[1], "rb") as file:
        lines = file.readlines()
    results: list[int] = []
    threads = [threading.Thread(target=digest, args=(lines[n::3], results)) for n in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    print(sorted(results), flush=True)

    signal.signal(signal.SIGALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        while True:
            pass
    except TimeoutError as error:
        print(error, flush=True)

    if os.fork() == 0:
        os._exit(len(lines) % 100)
    print(os.waitstatus_to_exitcode(os.wait()[1]))


main()
