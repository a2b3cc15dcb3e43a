"""Printing Markdown tables."""


def row(label, cells):
    print(f"| {label} | {' | '.join(map(str, cells))} |", flush=True)


def header(label, columns):
    print()
    row(label, columns)
    row("---", ["---"] * len(columns))
