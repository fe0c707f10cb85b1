from pathlib import Path

from feeders.data.recipes import ieee123, node44, node948

for name, tables in (
    ("node44-shen", node44.shen()),
    ("node44-lopez", node44.lopez()),
    ("ieee123-two-source", ieee123.two_sources()),
    ("node948-synthetic", node948.stand_in()),
):
    tables.write(Path(__file__).parents[1] / name)
