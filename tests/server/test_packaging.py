import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = {
    "orthoplex_index": "index",
    "orthoplex_server": "server",
    "orthoplex_client": "client",
    "orthoplex_common": "client",
}


@pytest.mark.parametrize(
    ("source", "packages"),
    [(".", list(PACKAGES)), ("client", ["orthoplex_client", "orthoplex_common"])],
)
def test_a_wheel_holds_every_file_of_its_packages(tmp_path, source, packages):
    command = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target",
        "wheel",
        "--directory",
        tmp_path,
    ]
    subprocess.run(command, cwd=ROOT / source, check=True, capture_output=True)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    expected = {
        str(path.relative_to(ROOT / PACKAGES[package]))
        for package in packages
        for path in (ROOT / PACKAGES[package] / package).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert {name for name in names if ".dist-info" not in name} == expected
