"""The wheel holds the package only, and once installed it runs the README's first example."""

import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

names = zipfile.ZipFile(sys.argv[1]).namelist()
strays = [name for name in names if not re.match(r"pymanopt_tgp(/|-[^/]+\.dist-info/)", name)]
assert not strays, strays
assert "pymanopt_tgp/py.typed" in names

example = re.search(r"```python\n(.*?)```", Path("README.md").read_text("utf-8"), re.DOTALL)[1]
with tempfile.TemporaryDirectory() as elsewhere:
    subprocess.run([sys.executable, "-c", example], cwd=elsewhere, check=True)
