import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data and results, which is not part of the project."""
    folder = Path(os.environ.get("POPDYN_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        reason = f"no real data in {folder}; set POPDYN_SHARED"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    return folder


@pytest.fixture
def run(capsys):
    """Runs the command in this process, and gives its exit status, standard output and standard error."""
    from popdyn.cli import main

    def call(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture(scope="session")
def kestrel_fit():
    import popdyn

    return popdyn.build_model("kestrel").fit(seed=1, progress=False)


@pytest.fixture(scope="session")
def dipper(shared):
    import popdyn

    return popdyn.read_histories(shared / "data/dipper/dipper.csv")
