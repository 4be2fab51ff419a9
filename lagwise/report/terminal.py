"""Tables in the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from lagwise.experiments.results import ExperimentResults
from lagwise.report.tables import TextTable, remarks, tables


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200  # output to a pipe need not be wrapped
    return console


def print_table(table: TextTable) -> None:
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, name in enumerate(table.header):
        grid.add_column(name, justify="left" if place < table.labels else "right", overflow="fold")
    for row in table.rows:
        grid.add_row(*row)
    console = _console()
    console.print(table.title, style="bold")
    console.print(grid)
    console.print()


def print_results(results: ExperimentResults) -> None:
    found = tables(results)
    found.sort(key=lambda table: table.is_main)  # last, so that it stays on the screen
    for table in found:
        print_table(table)
    for remark in remarks(results):
        _console().print(remark)
