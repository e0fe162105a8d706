// Street tiles under the roads, fetched only if the report was made with a basemap.

const TILE_PX = 256;
const MOST_ZOOM = 19;
const MOST_TILES_KEPT = 600;

class Basemap {
  tiles = new Map();

  constructor(canvas, url, origin) {
    Object.assign(this, { canvas, url, origin });
    this.eastMetres = eastMetresOf(origin);
    canvas.hidden = false;
  }

  // Web Mercator's tiles are stretched onto the page's flat map by their corners.
  draw(view) {
    this.view = view;
    const { canvas, origin, eastMetres } = this;
    const { scale, left, top, width, height } = view;
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const context = canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    const zoom = Math.min(Math.max(Math.round(Math.log2((360 * eastMetres * scale) / TILE_PX)), 0), MOST_ZOOM);
    const n = 2 ** zoom;
    const columnAt = (x) => Math.floor((((x - left) / scale / eastMetres + origin.lon + 180) / 360) * n);
    const xOf = (column) => ((column / n) * 360 - 180 - origin.lon) * eastMetres * scale + left;
    const rowAt = (y) => {
      const lat = Math.min(Math.max(origin.lat - (y - top) / scale / origin.metresPerDegree, -85), 85);
      return Math.floor(((1 - Math.asinh(Math.tan((lat * Math.PI) / 180)) / Math.PI) / 2) * n);
    };
    const yOf = (row) => {
      const lat = (Math.atan(Math.sinh(Math.PI * (1 - (2 * row) / n))) * 180) / Math.PI;
      return (origin.lat - lat) * origin.metresPerDegree * scale + top;
    };
    for (let row = rowAt(0); row <= rowAt(height); row++) {
      for (let column = columnAt(0); column <= columnAt(width); column++) {
        const image = this.tile(zoom, ((column % n) + n) % n, row);
        const [x, y, right, bottom] = [xOf(column), yOf(row), xOf(column + 1), yOf(row + 1)].map(Math.round);
        if (image.naturalWidth) context.drawImage(image, x, y, right - x, bottom - y);
      }
    }
  }

  tile(z, x, y) {
    const src = this.url.replaceAll("{z}", z).replaceAll("{x}", x).replaceAll("{y}", y);
    if (!this.tiles.has(src)) {
      if (this.tiles.size > MOST_TILES_KEPT) this.tiles.clear();
      this.tiles.set(src, Object.assign(new Image(), { onload: () => this.draw(this.view), src }));
    }
    return this.tiles.get(src);
  }
}
