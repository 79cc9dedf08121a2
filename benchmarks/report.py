"""Markdown tables for the benchmarks."""


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def figure(number, digits=3):
    """Rounded to a few significant digits, with thousands separators."""
    rounded = float(f"{number:.{digits}g}")
    return f"{rounded:,.0f}" if 100 <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"


def milliseconds(seconds):
    return f"{figure(seconds * 1e3)} ms"
