import json
import shlex

import pandas as pd
import pytest

from jaxalloc.cli import main


class Command:
    """Runs the command in a folder of its own."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, line):
        """The exit status, and the two streams."""
        try:
            status = main(shlex.split(line))
        except SystemExit as ending:
            status = ending.code
        return status, *self.capsys.readouterr()

    def result(self, line):
        """The JSON, with its lists of rows as data frames, and standard error as `said`."""
        status, out, err = self(f"{line} --format json")
        assert status == 0, err
        found = json.loads(out)
        tables = {key: pd.DataFrame(found[key]) for key in ("design", "terms") if key in found}
        return found | tables | {"said": err}

    def refusal(self, line):
        status, out, err = self(line)
        assert (status, out) == (2, ""), out
        return err


@pytest.fixture
def jaxalloc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)
