"""Tables as the command writes them."""

import polars as pl

from jssm.data.files import table_output


def test_ids_cannot_become_formulas(tmp_path):
    table_output.write(
        pl.DataFrame({"id": ["=1+1", "+a", "-a", "@a", "a-b"], "y": [-1.0] * 5}),
        tmp_path / "out.csv",
    )
    assert (tmp_path / "out.csv").read_text().split()[1:] == [
        "'=1+1,-1.0",
        "'+a,-1.0",
        "'-a,-1.0",
        "'@a,-1.0",
        "a-b,-1.0",
    ]
