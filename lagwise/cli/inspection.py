"""The commands that inspect policies."""

import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lagwise.cli import options
from lagwise_balancer.common.errors import RunError


def replay(
    file: Annotated[Path, Argument(metavar="FILE", help="A journal from `serve --journal`.")],
    policy: Annotated[
        str | None,
        Option(
            metavar="NAME", help="Count how often this other policy would make the same choice."
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Replay a journal through its policy, and count the decisions that match."""
    from lagwise.experiments.results import as_json as dump
    from lagwise.study import add_policy_path
    from lagwise_balancer.dispatcher.journal.replay import replay as replay_journal

    add_policy_path(file.parent)
    with redirect_stdout(sys.stderr):
        result = replay_journal(file, policy)
    if as_json:
        print(dump(asdict(result)))
    else:
        print(f"{result.policy}: {result.matches} of {result.decisions} decisions match")
    if not result.complete:
        print(
            "warning: the journal has no end: its dispatcher is still running, or was killed",
            file=sys.stderr,
        )
    if result.revised:
        print(
            "note: the rule was revised after this journal was written, so decisions may differ: "
            + "; ".join(result.revised),
            file=sys.stderr if as_json else sys.stdout,
        )
    elif policy is None and result.first_mismatch_line:
        raise RunError(
            f"{file}: the first decision that differs is on line {result.first_mismatch_line}"
        )


def policies(
    policy: Annotated[
        str | None,
        Option(
            metavar="A,B", help="Describe only these policies, given as names or as module:Class."
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """List the policies and the information that each one needs."""
    from lagwise.experiments.results import as_json as dump
    from lagwise.report.tables import TextTable
    from lagwise.report.terminal import print_table
    from lagwise.study import add_policy_path
    from lagwise_balancer.policies.registry import BUILT_IN, look_up
    from lagwise_balancer.scenario.policy import split_names

    add_policy_path(Path())
    with redirect_stdout(sys.stderr):
        entries = {name: look_up(name) for name in split_names(policy) or BUILT_IN}
    if as_json:
        keys = ("rule", "must_know", "estimate", "parameters")
        listed = [
            {"name": name, **{key: getattr(entry, key) for key in keys}}
            for name, entry in entries.items()
        ]
        print(dump({"policies": listed}))
        return
    rows = [
        [name, entry.rule, entry.must_know, _parameters(entry.parameters)]
        for name, entry in entries.items()
    ]
    print_table(TextTable("Policies", ["name", "rule", "must know", "parameters"], rows, labels=4))
    print("To run your own policy class, pass --policy module:Class.")


def _parameters(names: tuple[str, ...] | None) -> str:
    return "any" if names is None else ", ".join(names) or "none"
