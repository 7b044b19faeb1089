"""Print the README's example, for any Python to run: ``python -m booktools.readme``."""

import re

from booktools import ROOT


def example() -> str:
    """The README's first block of Python."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    return re.findall(r"^```python\n(.*?)^```", readme, flags=re.DOTALL | re.MULTILINE)[0]


if __name__ == "__main__":
    print(example())
