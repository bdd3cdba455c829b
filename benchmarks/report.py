"""Print results as the Markdown tables that the docs hold."""


def print_table(title, rows):
    """Print dicts as rows, each as soon as it is computed."""
    print(f"\n### {title}\n")
    for number, row in enumerate(rows):
        if number == 0:
            print(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
        print(f"| {' | '.join(map(str, row.values()))} |", flush=True)
