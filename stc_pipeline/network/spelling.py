"""One name for a street that the map spells in several ways."""

import numpy as np
import polars as pl
import scipy

from stc_pipeline.network.graph import Roads

# The usual short forms in English addresses. "St" may be Saint, which is harmless: both words are read as "st".
SHORT_FORMS = {
    **{"street": "st", "saint": "st", "avenue": "ave", "av": "ave", "boulevard": "blvd", "road": "rd", "drive": "dr"},
    **{"lane": "ln", "place": "pl", "court": "ct", "terrace": "ter", "square": "sq", "highway": "hwy"},
    **{"freeway": "fwy", "parkway": "pkwy", "expressway": "expy", "north": "n", "east": "e", "south": "s", "west": "w"},
}
# A route's number and its name, as in "US 101 - Bayshore Freeway" or "Bayshore Freeway (US 101)".
NUMBER = r"\p{L}{0,3}[ -]?\d+\p{L}?(?:;[^-(]+?)?"
NUMBERED = rf"^(?:(?<number>{NUMBER}) [-\u2013/] (?<name>.+)|(?<name_first>.+) \((?<number_last>{NUMBER})\))$"
# A road with only a number takes the name that the number has within this distance.
NEAR_M = 1000.0


def one_spelling(names: pl.Series, roads: Roads) -> pl.Series:
    """Each segment's street, spelt as most of its length has it, after any route numbers. Null where it has no name."""
    rows = pl.DataFrame({"text": names.cast(pl.String).replace("", None), "length_m": roads.graph.length_m})
    texts = rows.group_by("text").agg(pl.col("length_m").sum().round()).drop_nulls().sort(-pl.col("length_m"), "text")
    parts = pl.col("text").str.extract_groups(NUMBERED).struct
    texts = texts.with_columns(
        numbers=pl.coalesce(parts.field("number"), parts.field("number_last")).str.split(";"),
        name=pl.coalesce(parts.field("name"), parts.field("name_first"), "text"),
    ).with_columns(key=_key(pl.col("name")))
    streets = texts.group_by("key").agg(
        pl.col("text", "name").first(), numbers=pl.col("numbers").explode().drop_nulls().unique(maintain_order=True)
    )
    numbered = pl.format("{} - {}", pl.col("numbers").list.join(";"), "name")
    streets = streets.select("key", street=pl.when(pl.col("numbers").list.len() > 1).then(numbered).otherwise("text"))
    texts = texts.select("text", "key", number=_key(pl.col("numbers").list.first())).join(streets, on="key")
    rows, source = rows.join(texts, on="text", how="left", maintain_order="left"), np.arange(len(rows))
    for number in set(texts["number"].drop_nulls()) & set(texts["key"]):
        named, bare = ((rows[column] == number).arg_true().to_numpy() for column in ("number", "key"))
        away_m, nearest = scipy.spatial.KDTree(roads.centres[named]).query(roads.centres[bare])
        source[bare] = np.where(away_m <= NEAR_M, named[nearest], bare)
    return rows["street"].gather(source)


def _key(text: pl.Expr) -> pl.Expr:
    """Without capitals, accents on Latin letters or punctuation, and with the short forms of words."""
    plain = text.str.to_lowercase().str.normalize("NFKD").str.replace_all(r"([a-z])\p{M}+", "$1")
    words = (
        plain.str.replace_many(["ß", "'", "\u2019"], ["ss", "", ""])
        .str.replace_all(r"strasse\b", "str")
        .str.extract_all(r"\w+")
    )
    return words.list.eval(pl.element().replace(SHORT_FORMS)).list.join(" ")
