"""Fit the rational functions of cubnet_jax/_base/normal.py, and write their coefficients beside it. Needs mpmath."""

from pathlib import Path

import mpmath as mp

mp.mp.dps = 90  # the normal equations lose half of these
TARGET = Path(__file__).resolve().parents[2] / "cubnet_jax" / "_base" / "normal_fits.py"
SAMPLES, STEPS = 120, 14
# By bits: the largest |z| with a tail that does not underflow, and the least degrees that reach the rounding unit.
REACH = {32: 13.3, 64: 37.8}
LOG_DEGREES = {32: (2, 2), 64: (5, 6)}
QUANTILE_DEGREES = {32: (3, 4), 64: (11, 11)}
TAIL_DEGREES = {32: (4, 5), 64: (9, 10)}


def chebyshev(low: float, high: float) -> list:
    """Points that crowd towards both ends, and miss them."""
    return [low + (high - low) * mp.sin(mp.pi * (i + 0.5) / (2 * SAMPLES)) ** 2 for i in range(SAMPLES)]


def fit(name: str, samples: list, top: int, bottom: int) -> tuple[list, list]:
    """P and Q, highest power first, that nearly minimise the largest |P/Q - y| / scale over the (x, y, scale).

    Least squares on P - y Q, divided by the previous Q, with Lawson's reweighting towards the largest errors.
    """
    rows = [[x**k for k in range(top + 1)] + [-y * x**k for k in range(1, bottom + 1)] + [y] for x, y, _ in samples]
    emphasis, q, best = [mp.mpf(1)] * len(samples), [1], (mp.inf, [], [])
    for step in range(STEPS):
        weights = [mp.sqrt(e) / (s * mp.polyval(q, x)) for e, (x, _, s) in zip(emphasis, samples, strict=True)]
        *columns, right = zip(*([w * v for v in row] for w, row in zip(weights, rows, strict=True)), strict=True)
        gram = mp.matrix([[mp.fdot(a, b) for b in columns] for a in columns])
        solution = list(mp.lu_solve(gram, mp.matrix([mp.fdot(a, right) for a in columns])))
        p, q = solution[: top + 1][::-1], [*solution[top + 1 :][::-1], 1]
        errors = [abs(mp.polyval(p, x) / mp.polyval(q, x) - y) / s for x, y, s in samples]
        best = min(best, (max(errors), p, q))
        if step >= 4:
            emphasis = [e * error / max(errors) for e, error in zip(emphasis, errors, strict=True)]
    error, p, q = best
    if min(q) <= 0:
        raise ArithmeticError(f"{name}: the denominator may have a root. Change the degrees.")
    print(f"{name}, degrees {top} and {bottom}: relative error {float(error):.1e}")
    return p, q


def logarithm(bits: int) -> tuple[list, list]:
    """2 (t - log(1 + t)) / t**2, for 1 + t within a factor sqrt(2) of 1."""
    points = chebyshev(mp.sqrt(0.5) - 1, mp.sqrt(2) - 1)
    samples = [(t, 2 * (t - mp.log1p(t)) / t**2, 2 * abs(mp.log1p(t)) / t**2) for t in points]
    return fit(f"logarithm, {bits} bits", samples, *LOG_DEGREES[bits])


def quantile(bits: int) -> tuple[list, list]:
    """w / |z| - r against r - 9/8, for w = -2 log 2u and r = sqrt(w + 11/8), with u below 1/2."""
    samples = []
    for z in (1 - mp.exp(s) for s in chebyshev(0, mp.log(1 + REACH[bits]))):
        w = -2 * mp.log(2 * mp.ncdf(z))
        r = mp.sqrt(w + 1.375)
        samples.append((r - 1.125, -w / z - r, -w / z))
    return fit(f"quantile, {bits} bits", samples, *QUANTILE_DEGREES[bits])


def tail(bits: int) -> tuple[list, list]:
    """Phi(-a) exp(a**2 / 2) against a."""
    points = [mp.expm1(s) for s in chebyshev(0, mp.log(1 + REACH[bits]))]
    ratios = [mp.ncdf(-a) * mp.exp(a**2 / 2) for a in points]
    return fit(f"tail, {bits} bits", list(zip(points, ratios, ratios, strict=True)), *TAIL_DEGREES[bits])


def literal(coefficients: list, digits: int) -> str:
    """A tuple, four numbers to a line."""
    cells = [f"{float(c):.{digits}e}," for c in coefficients]
    lines = ["            " + " ".join(cells[i : i + 4]) for i in range(0, len(cells), 4)]
    return "\n".join(["        (", *lines, "        ),"])


def main() -> None:
    lines = [
        '"""Written by scripts/tools/fit_normal.py. By bits: numerator and denominator, highest power first."""',
        "",
    ]
    lines.append("# fmt: off")
    for make in (logarithm, quantile, tail):
        lines.append(f"{make.__name__.upper()} = {{")
        for bits, digits in ((32, 8), (64, 16)):
            lines += [f"    {bits}: (", *(literal(part, digits) for part in make(bits)), "    ),"]
        lines.append("}")
    TARGET.write_text("\n".join([*lines, "# fmt: on", ""]))


if __name__ == "__main__":
    main()
