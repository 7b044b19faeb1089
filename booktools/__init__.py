"""What the Makefile runs to build, check and open the book. Not part of the installed package."""

from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BOOK = ROOT / "book"
BUILD = ROOT / "_build"
HTML = BUILD / "html"
EXTRA = "notebooks"  # of pyproject.toml: all that the chapters import
