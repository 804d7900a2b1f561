"""Printing results in the form that the docs show them."""


def print_table(title: str, rows: list[dict[str, object]]) -> None:
    """Print dicts with the same keys as a Markdown table."""

    def cell(value: object) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0])]
    lines += [[cell(value) for value in row.values()] for row in rows]
    body = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    print(f"\n{title}\n\n{body}", flush=True)
