"""The first answer for a three-state model, in a new process with no cache, after the imports."""

from harness import import_seconds, in_new_process, print_machine, report

PRELUDE = """
import time, jax, numpy as np, jfluid as jf
jf.transient, jax.devices()
def tail(turn_on, capacity):
    queue = jf.FluidQueue(jf.OnOff(2, turn_on, 1.0), capacity)
    return jf.transient(queue, 10.0, initial=0).sf(5.0)
grid = np.linspace(0.4, 0.5, 64), np.linspace(0.8, 0.9, 64)
start = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - start)
"""
CALLS = {
    "The README's transient": "jf.transient(jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 0.8), "
    "[10.0, 100.0], initial=0).sf([0.0, 5.0, 20.0])",
    "grad": "jax.grad(tail, (0, 1))(0.5, 0.8)",
    "jit(vmap(f))": "jax.jit(jax.vmap(tail))(*grid)",
    "jit(vmap(value_and_grad(f)))": "jax.jit(jax.vmap(jax.value_and_grad(tail, (0, 1))))(*grid)",
}


if __name__ == "__main__":
    print_machine()
    for name, call in CALLS.items():
        code = PRELUDE.format(call)
        turns = [(import_seconds(), float(in_new_process("-c", code)[1])) for _ in range(2)]
        base, seconds = map(min, zip(*turns, strict=True))
        report(f"{name}: time over `import jax`", seconds / base, f"{seconds:.1f} s, {base:.1f} s")
