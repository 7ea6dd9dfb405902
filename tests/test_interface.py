"""What is public stays as it is, and whatever becomes public is meant to."""

import re

import pytest

import marketsim
from tests import interface
from tests.helpers import ROOT


def test_the_interface_is_the_one_promised():
    removed, added = interface.changes(interface.promised(), interface.current())
    assert not removed, "Users rely on these, so bring them back:\n" + "\n".join(removed)
    assert not added, "To promise these for good, run `make interface`:\n" + "\n".join(added)


def test_the_snapshot_takes_an_addition_and_refuses_a_removal(tmp_path, monkeypatch):
    monkeypatch.setattr(interface, "SNAPSHOT", tmp_path / "interface.txt")
    interface.SNAPSHOT.write_text("# header\nkey seed = 1\n")
    monkeypatch.setattr("sys.argv", ["interface"])
    monkeypatch.setattr(interface, "current", lambda: ["key seed = 1", "key new = 0"])
    interface.main()
    assert interface.promised() == ["key seed = 1", "key new = 0"]

    monkeypatch.setattr(interface, "current", lambda: ["key seed = 2", "key new = 0"])
    with pytest.raises(SystemExit, match="Nothing was written"):
        interface.main()
    assert interface.promised() == ["key seed = 1", "key new = 0"]


def test_every_public_name_and_command_is_on_the_interfaces_page():
    page, lines = (ROOT / "docs/reference/interface.md").read_text("utf-8"), interface.promised()
    commands = [
        it.removeprefix("command marketsim ")
        for it in lines
        if re.fullmatch(r"command marketsim( [a-z][a-z-]*)+", it)
    ]
    assert len(commands) > 10
    names = [*marketsim.__all__, *commands]
    assert [name for name in names if not re.search(f"`{name}[ `(]", page)] == []


def test_the_package_offers_nothing_else_to_completion():
    assert dir(marketsim) == sorted(marketsim.__all__)
