"""Wall time to a relative error of 1e-11 on the paper's f_2.

    PYTHONPATH=scripts python -m benchmarks.tolerance

Each contestant gets a fresh process, with the same caps on time and memory. Tuning and compilation count.
Linux only.
"""

import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.timing import header, row

RTOL, SECONDS, GIGABYTES = 1e-11, 300, 16
WEIGHTS = np.arange(1, 51) ** -2.0
EXACT = np.prod(np.expm1(WEIGHTS) / WEIGHTS)
CONTESTANTS = ["quad", "CubQMCRepStudentT 1", "CubQMCRepStudentT 2", "CubQMCNetG 1"]


def with_quad() -> tuple[float, bool]:
    import jax
    import jax.numpy as jnp

    import cubnet_jax as cn

    jax.config.update("jax_enable_x64", True)
    result = cn.quad(lambda x: jnp.exp(x @ WEIGHTS), 50, key=jax.random.key(0), rtol=RTOL)
    return float(result.value), result.success


def with_qmcpy(criterion: str, order: int) -> tuple[float, bool]:
    import qmcpy

    replicated = criterion == "CubQMCRepStudentT"
    options = {"replications": 32, "order": "GRAY"} if replicated else {}
    net = qmcpy.DigitalNetB2(50, seed=0, alpha=order, **options)
    integrand = qmcpy.CustomFun(qmcpy.Uniform(net), lambda x: np.exp(x @ WEIGHTS))
    level = {"alpha": 0.05} if replicated else {}
    value, data = getattr(qmcpy, criterion)(integrand, abs_tol=0, rel_tol=RTOL, n_limit=2**32, **level).integrate()
    return float(value), bool(data.comb_bound_high - data.comb_bound_low <= 2 * RTOL * abs(value))


def run(contestant: str) -> None:
    warnings.simplefilter("ignore")
    name, *order = contestant.split()
    __import__("qmcpy" if order else "cubnet_jax")
    start = time.perf_counter()
    value, met = with_qmcpy(name, int(order[0])) if order else with_quad()
    print(time.perf_counter() - start, abs(value / EXACT - 1), int(met))


def supervise(contestant: str) -> None:
    start, peak = time.perf_counter(), 0.0
    label = contestant.replace(" ", ", order ")
    with subprocess.Popen([sys.executable, __file__, contestant], stdout=subprocess.PIPE, text=True) as process:
        while process.poll() is None:
            for kilobytes in re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
                peak = int(kilobytes) * 1024 / 1e9
            if peak > GIGABYTES or time.perf_counter() - start > SECONDS:
                process.kill()
                outcome = f"stopped at {GIGABYTES} GB" if peak > GIGABYTES else f"stopped at {SECONDS} s"
                return row(label, outcome, time.perf_counter() - start, peak, "")
            time.sleep(0.05)
        output = process.communicate()[0]
    if process.returncode:
        return row(label, f"failed with status {process.returncode}", time.perf_counter() - start, peak, "")
    seconds, error, met = map(float, output.split())
    return row(label, "met" if met else "gave up", seconds, peak, error)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run(sys.argv[1])
    else:
        header("method", "outcome", "seconds", "peak GB", "true relative error")
        for contestant in CONTESTANTS:
            supervise(contestant)
