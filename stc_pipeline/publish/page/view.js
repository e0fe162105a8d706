// Which part of the network is on the screen, and the gestures that change it.

const MAX_PIXELS_PER_METRE = 6;
const CLICK_SLACK_PX = 4;

class View {
  // A point in metres is at x * scale + left, y * scale + top on the screen.
  scale = 1;
  left = 0;
  top = 0;
  minScale = 0;

  constructor(element, onChange) {
    this.element = element;
    this.onChange = onChange;
    this.measure();
  }

  measure() {
    const { clientWidth: width, clientHeight: height } = this.element;
    this.left += (width - (this.width ?? width)) / 2;
    this.top += (height - (this.height ?? height)) / 2;
    Object.assign(this, { width, height });
  }

  scaleToFit([west, north, east, south], margin = 24) {
    const [wide, high] = [this.width, this.height].map((size) => Math.max(size - 2 * margin, 1));
    return Math.min(wide / (east - west), high / (south - north), MAX_PIXELS_PER_METRE);
  }

  show(box, scale = this.scaleToFit(box)) {
    this.scale = scale;
    this.left = this.width / 2 - ((box[0] + box[2]) / 2) * scale;
    this.top = this.height / 2 - ((box[1] + box[3]) / 2) * scale;
    this.onChange();
  }

  pan(dx, dy) {
    this.left += dx;
    this.top += dy;
    this.onChange();
  }

  zoom(factor, x = this.width / 2, y = this.height / 2) {
    const change = Math.min(Math.max(this.scale * factor, this.minScale), MAX_PIXELS_PER_METRE) / this.scale;
    this.scale *= change;
    this.pan((x - this.left) * (1 - change), (y - this.top) * (1 - change));
  }

  listen({ onClick, onHover }) {
    const element = this.element;
    const fingers = new Map();
    let dragged = 0;
    element.addEventListener("pointerdown", (event) => {
      element.setPointerCapture(event.pointerId);
      if (!fingers.size) dragged = 0;
      fingers.set(event.pointerId, [event.offsetX, event.offsetY]);
    });
    element.addEventListener("pointermove", ({ pointerId, offsetX: x, offsetY: y }) => {
      if (!fingers.has(pointerId)) return onHover(x, y);
      const [lastX, lastY] = fingers.get(pointerId);
      const other = [...fingers].find(([id]) => id !== pointerId)?.[1];
      fingers.set(pointerId, [x, y]);
      dragged += Math.hypot(x - lastX, y - lastY);
      if (dragged <= CLICK_SLACK_PX) return;
      onHover();
      if (!other) return this.pan(x - lastX, y - lastY);
      const apart = (px, py) => Math.max(Math.hypot(px - other[0], py - other[1]), 1);
      this.zoom(apart(x, y) / apart(lastX, lastY), ...other);
    });
    element.addEventListener("pointerup", (event) => {
      if (fingers.delete(event.pointerId) && dragged <= CLICK_SLACK_PX) onClick(event.offsetX, event.offsetY);
    });
    element.addEventListener("pointercancel", (event) => fingers.delete(event.pointerId));
    element.addEventListener("pointerleave", () => onHover());
    element.addEventListener("dblclick", (event) => this.zoom(2, event.offsetX, event.offsetY));
    element.addEventListener("wheel", (event) => {
      event.preventDefault();
      onHover();
      this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.offsetX, event.offsetY);
    });
    element.addEventListener("keydown", (event) => {
      const step = { ArrowLeft: [80, 0], ArrowRight: [-80, 0], ArrowUp: [0, 80], ArrowDown: [0, -80] }[event.key];
      const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
      // Without Shift, left and right step through time.
      if (event.ctrlKey || event.metaKey || !(step || factor) || (step?.[0] && !event.shiftKey)) return;
      event.preventDefault();
      if (step) this.pan(...step);
      else this.zoom(factor);
    });
  }
}
