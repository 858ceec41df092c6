"""The command line, run in this process."""

import json

import pytest

from risflow.cli.main import main


def runner(capsys):
    """A function that gives a command's records, or its message where a `status` other than 0 is expected."""

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as caught:
            main([str(each) for each in arguments])
        out, err = capsys.readouterr()
        assert (caught.value.code or 0) == status, err
        return err if status else [json.loads(line) for line in out.splitlines()]

    return run
