"""What a release had, every later one has. Additions pass; removals and changes fail."""

import json
from pathlib import Path

import pytest

import surface

RELEASES = [
    json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parents[1].glob("fixtures/surface-*.json"))
]
# Defaults that a later release changed on purpose; the changelog says so.
NEW_DEFAULTS = {("jaxsens.fit", "learner", "'mlp'"): "'auto'"}


def positional(parameters):
    return [name for name, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments_stay(release):
    now = surface.names()
    for name, before in release["names"].items():
        assert name in now
        if before is not None:
            before = [[*p[:2], NEW_DEFAULTS.get((name, p[0], p[2]), p[2])] for p in before]
            assert [p for p in before if p not in now[name]] == [], name
            assert positional(now[name])[: len(positional(before))] == positional(before), name
            assert all(p in before or p[2] != "required" for p in now[name]), name


@pytest.mark.parametrize("release", RELEASES)
def test_flags_stay(release):
    now = surface.flags()
    for command, before in release["flags"].items():
        assert set(before) <= set(now[command])


@pytest.mark.parametrize("release", RELEASES)
def test_frames_keep_their_columns_in_order(release):
    now, before = surface.frames(), dict(release["frames"])
    assert set(before.pop("metrics")) <= set(now["metrics"])
    for name, columns in before.items():
        assert now[name][: len(columns)] == columns
