"""The recipe, edited as its reader is told to, reads their files and changes none."""

import re

import anndata
import jupytext
import matplotlib as mpl
import numpy as np
import pandas as pd
from common import horseshoe
from download_checks import cells

from booktools import BOOK

TO_EDIT = re.compile(r'scratch / ("[\w.]+")  # or your own')


def test_the_readers_files_are_read_and_left_as_they_were(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    points = np.vstack([horseshoe(12, 2, rng, 0.9 * day, 0.9 * (day + 1)) for day in range(5)])
    labels = pd.DataFrame({"day": np.arange(5).repeat(12)}, index=[f"c{k}" for k in range(60)])
    monkeypatch.chdir(tmp_path)
    labels.assign(pc1=points[:, 0], pc2=points[:, 1]).to_csv("cells.csv")
    anndata.AnnData(obs=labels, obsm={"X_pca": points}).write_h5ad("cells.h5ad")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    notebook = jupytext.read(BOOK / "own_data.md")
    (paths,) = [cell for cell in cells(notebook, "code") if TO_EDIT.search(cell.source)]
    assert not paths.metadata.get("tags")  # so it is in plain view
    paths.source = TO_EDIT.sub(r"\1", paths.source)
    code = [cell.source for cell in cells(notebook, "code")]
    last_write = max(k for k, source in enumerate(code) if "scratch" in source)
    names = {}
    with mpl.rc_context():
        exec("\n".join([*code[: last_write + 1], code[-1]]), names)

    assert np.allclose([names["points"], names["embedded"]], points)
    assert len(names["again"].matching) == 12
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
