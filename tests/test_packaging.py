import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_a_wheel_holds_all_that_a_study_needs(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "installed")
        packed = set(archive.namelist())
    code = (
        f"import sys; sys.path.insert(0, {str(tmp_path / 'installed')!r})\n"
        "from calib.cli.main import main; from calib.locations import SHIPPED; print(SHIPPED)\n"
        "sys.exit(main('experiment=example_vectorized strategy=lhs tracking=off'.split()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )

    assert done.returncode == 0 and done.stdout.startswith(str(tmp_path / "installed")), done.stderr
    for folder in ("conf", "experiments"):
        files = (path for path in (ROOT / folder).rglob("*.*") if "__pycache__" not in path.parts)
        assert {f"calib/{path.relative_to(ROOT)}" for path in files} <= packed
    assert not [name for name in packed if "__pycache__" in name]
