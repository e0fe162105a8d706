"""Which files make up a network, and getting them out of their archives."""

import bz2
import gzip
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from shutil import copyfile
from tempfile import TemporaryDirectory, mkdtemp

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.core.errors import InputError

FORMATS = {
    ".pbf": "OpenStreetMap",
    ".osm": "OpenStreetMap",
    ".osh": "OpenStreetMap",
    ".xml": "OpenStreetMap",
    ".geojson": "GeoJSON",
    ".json": "GeoJSON",
    ".geojsonl": "GeoJSON",
    ".geojsons": "GeoJSON",
    ".gpkg": "GeoPackage",
    ".shp": "shapefile",
    ".fgb": "FlatGeobuf",
    ".parquet": "Parquet",
    ".geoparquet": "Parquet",
    ".csv": "CSV",
    ".tsv": "CSV",
}
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
GMNS_TABLES = ("link.csv", "node.csv", "geometry.csv", "config.csv")
KNOWN_FORMATS = (
    "Use OpenStreetMap (.osm.pbf, .osm), Overture, GeoJSON, GeoPackage, shapefile, FlatGeobuf, GeoParquet, GMNS or GTFS"
)
MB = 1_000_000


def network_files(path: Path) -> list[Path]:
    """The network's file and those beside it that are read with it."""
    if not path.exists():
        raise InputError(path, "there is no such file", "Check network.path")
    if (path / "stop_times.txt").is_file():  # a GTFS feed
        return sorted(path.glob("*.txt"))
    if path.is_dir():
        return sorted({file for main in _main_files(path) for file in network_files(main)})
    if path.name.lower() in GMNS_TABLES:
        names = list(GMNS_TABLES)
    elif path.suffix.lower() == ".shp":
        names = [path.stem + part for part in SHAPEFILE_PARTS]
    else:
        return [path]
    return [path, *(file for name in names if (file := sibling(path, name)) and file != path)]


def sibling(path: Path, name: str) -> Path | None:
    """The file of that name, in any case, beside `path`."""
    return next((file for file in sorted(path.parent.iterdir()) if file.name.lower() == name.lower()), None)


def format_of(path: Path) -> str:
    if path.name.lower() == "link.csv" and sibling(path, "node.csv"):
        return "GMNS"
    return FORMATS[path.suffix.lower()]


@contextmanager
def unpacked(path: Path, settings: NetworkSettings) -> Iterator[Path]:
    """The one plain local file to read. Archives are opened here, so that their size is known beforehand."""
    _check_size(path, sum(file.stat().st_size for file in network_files(path)), settings)
    with TemporaryDirectory(prefix="stc-network-") as scratch:
        try:
            file = _unpack(path, Path(scratch), settings)
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(path, f"it cannot be unpacked ({error})", "Copy or download it again") from error
        if file.name.lower() in GMNS_TABLES:
            file = sibling(file, "link.csv") or file
        if file.suffix.lower() not in FORMATS:
            raise InputError(path, f"a road network cannot be read from a '{file.suffix}' file", KNOWN_FORMATS)
        if file.stat().st_size == 0:
            raise InputError(path, "the file is empty", "Export or download the network again")
        yield _plainly_named(file.absolute(), Path(scratch))


def _plainly_named(file: Path, scratch: Path) -> Path:
    """pyogrio reads a path as a URL, in which "!" ends the name of an archive and ";" that of a file."""
    if file.suffix.lower() not in (".shp", ".gpkg", ".fgb") or not ("!" in str(file) or ";" in file.name):
        return file
    folder = Path(mkdtemp(dir=scratch))
    stem = file.stem.replace("!", "_").replace(";", "_")
    for part in network_files(file):
        copyfile(part, folder / (stem + part.suffix))
    return folder / (stem + file.suffix)


def _unpack(path: Path, scratch: Path, settings: NetworkSettings) -> Path:
    suffix = path.suffix.lower()
    if path.is_dir():
        return _choose(path, _main_files(path), settings.layer)
    if suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            wanted = [m for m in archive.infolist() if Path(m.filename).suffix.lower() in (*FORMATS, *SHAPEFILE_PARTS)]
            # zipfile stops at a member's declared size, so the declaration can be trusted.
            _check_size(path, sum(member.file_size for member in wanted), settings)
            archive.extractall(scratch, wanted)
        folders = [scratch, *sorted(folder for folder in scratch.rglob("*") if folder.is_dir())]
        return _choose(path, [file for folder in folders for file in _main_files(folder)], settings.layer)
    if suffix in (".gz", ".bz2"):
        target = scratch / path.stem
        with gzip.open(path) if suffix == ".gz" else bz2.open(path) as packed, target.open("wb") as plain:
            while block := packed.read(4 * MB):
                plain.write(block)
                _check_size(path, plain.tell(), settings)
        return target
    return path


def _main_files(folder: Path) -> list[Path]:
    files = [file for file in sorted(folder.iterdir()) if file.is_file() and not file.name.startswith(".")]
    files = [file for file in files if file.suffix.lower() in FORMATS]
    # Shapefiles come with their metadata as XML.
    files = [file for file in files if file.suffix.lower() != ".xml" or file.name.lower().endswith(".osm.xml")]
    return [file for file in files if format_of(file) == "GMNS"] or files


def _choose(path: Path, files: list[Path], layer: str | None) -> Path:
    named = [file for file in files if layer in (file.name, file.stem)]
    if layer is None and len(files) > 1:
        named = [file for file in files if _may_hold_lines(file)]
    if len(files) == 1 or len(named) == 1:
        return (named or files)[0]
    if not files:
        raise InputError(path, "it holds no road network", KNOWN_FORMATS)
    names = ", ".join(file.name for file in files[:20])
    raise InputError(path, f"it holds several files ({names})", "Set network.layer to the one with the roads")


def _may_hold_lines(file: Path) -> bool:
    """OSMnx and most agencies ship shapefiles of points and areas beside the roads; the header tells them apart."""
    if file.suffix.lower() != ".shp":
        return True
    with file.open("rb") as stream:
        return int.from_bytes(stream.read(36)[32:], "little") in (3, 13, 23)


def _check_size(path: Path, size: int, settings: NetworkSettings) -> None:
    if size > settings.max_unpacked_mb * MB:
        raise InputError(
            path,
            f"it is larger than {settings.max_unpacked_mb:,} MB unpacked",
            "Cut it down to the area you need, or raise network.max_unpacked_mb",
        )
