"""Live speeds as Valhalla's traffic.tar. The layout is that of its valhalla/baldr/traffictile.h."""

import io
import struct
import tarfile
from pathlib import Path

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import InputError
from stc_pipeline.publish.valhalla_tiles import Tile, lay_tiles, valhalla
from stc_pipeline.store.atomic import replacing

# The tile's id, the time of the update, the count of edges, the format's version, and two spare words.
HEADER = struct.Struct("<QQIIII")
# An edge has 64 bits: four speeds of 7 bits in steps of 2 km/h, and then two breakpoints of 8 bits. All zeros is
# "no live speed". With a breakpoint set, a speed of 0 closes the road.
KMH_PER_STEP, UNKNOWN, WHOLE_EDGE = 2, 127, 255
UNDIVIDED = UNKNOWN << 14 | UNKNOWN << 21 | WHOLE_EDGE << 28 | WHOLE_EDGE << 36
# An edge gets a live speed if this share of it has recent evidence. The others keep Valhalla's own speeds.
LEAST_LIVE_SHARE = 0.5


def export_traffic(
    segments: pl.DataFrame,
    kmh: Array,
    is_live: Array,
    as_of_s: int,
    tiles: Path,
    out: Path,
    is_closed: Array | None = None,
) -> int:
    """Returns how many edges got a speed. Every other edge of the network's tiles is cleared."""
    laid, out = lay_tiles(tiles, segments), out.expanduser().resolve()
    metres = laid.shared_m.sum(axis=1)
    edge_kmh, has_speed = (
        metres / (laid.shared_m @ (1 / np.maximum(kmh, 1))),
        laid.shared_m @ is_live >= LEAST_LIVE_SHARE * metres,
    )
    steps = np.clip(np.rint(edge_kmh / KMH_PER_STEP), 1, UNKNOWN - 1).astype(np.uint64)
    if is_closed is not None:
        is_shut = laid.shared_m @ is_closed >= LEAST_LIVE_SHARE * metres
        steps[is_shut], has_speed = 0, has_speed | is_shut
    speeds = {tile: np.zeros(tile.n_edges, "<u8") for tile in laid.tiles}
    for (tile, number), word in zip(laid.edges, (steps | steps << 7 | UNDIVIDED) * has_speed, strict=True):
        speeds[tile][number] = word
    contents = {tile.file: _header(tile, as_of_s) + words.tobytes() for tile, words in speeds.items()}
    if out.exists():
        _update(out, contents)
    else:
        with replacing(out, out.parent) as draft, tarfile.open(draft, "w", format=tarfile.USTAR_FORMAT) as archive:
            for name, content in contents.items():
                (member := tarfile.TarInfo(name)).size = len(content)
                archive.addfile(member, io.BytesIO(content))
    return int(has_speed.sum())


def _header(tile: Tile, as_of_s: int) -> bytes:
    version = int(valhalla.__version__.partition(".")[0])
    return HEADER.pack(tile.level | tile.number << 3, as_of_s, tile.n_edges, version, 0, 0)


def _update(file: Path, contents: dict[str, bytes]) -> None:
    """Write into the existing file. A running Valhalla has mapped it into memory, and would never see a new one."""
    try:
        with tarfile.open(file, "r:") as archive:
            members = {member.name.removeprefix("./"): member for member in archive}
    except (tarfile.TarError, IsADirectoryError):
        members = {}
    if any(name not in members or members[name].size != len(content) for name, content in contents.items()):
        fix = "Give --out a new file, name it as mjolnir.traffic_extract, and restart Valhalla"
        raise InputError(file, "it is not a traffic.tar of these tiles, and was left as it is", fix)
    with file.open("r+b") as stream:
        for name, content in contents.items():
            stream.seek(members[name].offset_data)
            stream.write(content)
