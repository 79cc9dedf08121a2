"""How `auto`'s time and memory grow with the options and with the assets."""

from benchmarks.desk import option_book
from benchmarks.memory import in_new_process
from benchmarks.report import figure, table


def measure(quick):
    assets, options, rows = (10, 200, []) if quick else (200, 10_000, [])
    for model in ("normal", "student_t")[: 1 if quick else None]:
        first = None
        for size in ((assets, options), (assets, 10 * options), (5 * assets, options)):
            simulation = {"relative_error": 0.001, "seed": 1}
            seconds, samples, peak = in_new_process(option_book("hedged", model, *size) | {"simulation": simulation})
            first = first or seconds
            counts = (f"{count:,}" for count in (*size, samples))
            rows.append([model, *counts, figure(seconds, 2), f"{seconds / first:.1f}", figure(peak)])
    return {
        "scaling": table(["model", "assets", "options", "samples", "CPU s", "over the first", "peak MB"], rows)
        + "\n\nThe hedged desk book to ±0.1% on one thread, validation included. Memory is the whole process's. Linear"
        " growth would be 10 times for the options. Five times the assets makes the correlation 25 times as large to"
        " read and to multiply by, and 125 times the work to factorise."
    }
