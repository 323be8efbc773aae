"""Real processes for the tests: started, watched and ended. They talk on 127.0.0.1 only."""

import contextlib
import ipaddress
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import sgm_jax

PATIENCE = 600  # Seconds. Only a hang takes this long, however loaded the machine is.


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def hostname_is_loopback():
    """JAX's CPU collectives listen where the host name resolves, and offer no way to say where."""
    try:
        found = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        return False
    return all(ipaddress.ip_address(address[0]).is_loopback for *_, address in found)


class Process:
    """``python *arguments`` in ``folder``, with its output in files there."""

    def __init__(self, folder, name, *arguments, cache, devices=1):
        self._out, self._err = folder / f"{name}.out", folder / f"{name}.err"
        env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")} | {
            "PYTHONPATH": str(Path(sgm_jax.__file__).parent.parent),
            "JAX_PLATFORMS": "cpu",
            "JAX_NUM_CPU_DEVICES": str(devices),
            "JAX_COMPILATION_CACHE_DIR": str(cache),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        with open(self._out, "w") as out, open(self._err, "w") as err, _ctrl_c_enabled():
            # -P keeps the working directory off the path, as it is for a console script.
            command = [sys.executable, "-P", *map(str, arguments)]
            self.popen = subprocess.Popen(command, cwd=folder, env=env, stdout=out, stderr=err)

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def wait(self):
        return self.popen.wait(PATIENCE)

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert self.popen.poll() is None or condition(), self.err
            assert time.monotonic() < deadline, self.err
            time.sleep(0.02)

    def addresses(self):
        """Both ends of each of its TCP and UDP sockets, from Linux's /proc."""
        links = set()
        for descriptor in Path(f"/proc/{self.popen.pid}/fd").iterdir():
            with contextlib.suppress(OSError):
                links.add(os.readlink(descriptor))
        found = []
        for table in Path("/proc/net").glob("[tu][cd]p*"):
            for row in map(str.split, table.read_text().splitlines()[1:]):
                if f"socket:[{row[9]}]" in links:
                    listening = row[2].endswith(":0000")
                    found += map(_address, row[1 : 2 if listening else 3])
        return found


def _address(text):
    digits = text.split(":")[0]
    words = (int(digits[i : i + 8], 16) for i in range(0, len(digits), 8))
    address = ipaddress.ip_address(b"".join(word.to_bytes(4, sys.byteorder) for word in words))
    return getattr(address, "ipv4_mapped", None) or address


@contextlib.contextmanager
def _ctrl_c_enabled():
    """A shell starts background jobs with SIGINT ignored, which our children would inherit."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


@contextlib.contextmanager
def launcher(folder, tmp_path_factory):
    """A function that starts a `Process`. Whatever still runs at the end is killed."""
    started, cache = [], tmp_path_factory.getbasetemp() / "compiled"

    def start(*arguments, **options):
        started.append(Process(folder, len(started), *arguments, cache=cache, **options))
        return started[-1]

    try:
        yield start
    finally:
        for process in started:
            process.popen.kill()
            process.popen.wait()


def trials_in(path):
    """How far a checkpoint has come. It must never be caught half written."""
    return json.loads(path.read_text())["survival"]["trials"] if path.exists() else 0
