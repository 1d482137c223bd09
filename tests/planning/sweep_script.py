"""One sweep, as a user would run it: `sweep_script.py OUT [--devices N] [--host I PORT] ...`."""

import argparse
import os
import signal
import socket

import jax
import numpy as np

import jfluid as jf

AXES = {"capacity": np.linspace(0.5, 2.5, 21), "turn_on": [0.2, 0.4, 0.6]}


def tail(capacity, turn_on):
    return jf.stationary(jf.FluidQueue(jf.OnOff(3, turn_on, 1.0), capacity)).sf(1.0)


def die_after(chunks):
    from jfluid.planning.checkpoint import Checkpoint

    add, count = Checkpoint.add, iter(range(chunks - 1, -1, -1))

    def add_and_die(*arguments):
        add(*arguments)
        if not next(count):
            os.kill(os.getpid(), signal.SIGKILL)

    Checkpoint.add = add_and_die


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("out")
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--host", type=int, nargs=2)
    parser.add_argument("--checkpoint")
    parser.add_argument("--die-after", type=int)
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", options.devices)
    if options.host:
        # Gloo opens listeners of its own, on the address of the host's name.
        assert socket.gethostbyname(socket.gethostname()).startswith("127.")
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        address = f"127.0.0.1:{options.host[1]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=options.host[0],
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=60,
        )
    if options.die_after:
        die_after(options.die_after)
    np.save(options.out, jf.sweep(tail, AXES, checkpoint=options.checkpoint))
