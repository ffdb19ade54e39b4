// A map of the tissue. The cells are painted afresh for each view, and lie in a Plotly figure as its picture.

const sampleLabel = ({ name, condition }) => (condition ? `${name} (${condition})` : name);

/** The lines of a tooltip that say what and where a cell is. */
function placeOfCell(cell) {
  const lines = samples.length > 1 ? [sampleLabel(samples[sampleOfCell[cell]])] : [];
  if (!data.domains) return lines;
  const { names, codes, confidence } = data.domains;
  const certainty = confidence ? ` (confidence ${confidence[cell]}%)` : "";
  return [codes[cell] < names.length ? domainName(names[codes[cell]]) + certainty : "No domain", ...lines];
}

/** The largest of 1, 2 and 5 times a power of ten that is at most `length`. */
function roundLength(length) {
  const power = 10 ** Math.floor(Math.log10(length));
  return Number((power * ([5, 2].find((digit) => digit * power <= length) ?? 1)).toPrecision(1));
}

class TissueMap extends ZoomFigure {
  constructor(div, { onClick = null } = {}) {
    super(div);
    Object.assign(this, { onClick, canvas: element("canvas"), tiles: [], colorOf: () => PALE, textOf: null });
    watch(["sample", "tilt", "turn"], () => {
      if (this.width) this.arrange();
      this.setView(WHOLE_VIEW);
    });
    watch(["opacity", "cut"], this.redraw);
  }

  /** `colorOf` gives a cell's colour, or null to leave it pale, and `textOf` what its tooltip adds. */
  show(title, { colorOf = () => null, textOf = null, key = {} }) {
    Object.assign(this, { colorOf, textOf });
    this.describe(title, key);
  }

  pictureTitle() {
    return state.sample < 0 ? this.title : `${this.title}, ${sampleLabel(samples[state.sample])}`;
  }

  arrange() {
    this.tiles = arrangeSamples(this.width, this.height);
  }

  /** The samples may move to other rows, so the view follows the point of the tissue that was in its middle. */
  resize(width, height) {
    if (!this.isZoomed) return super.resize(width, height);
    const [x, y] = [this.view.x * this.width, this.view.y * this.height];
    const distance = (tile) => Math.hypot(tile.x - x, tile.y - y);
    const before = this.tiles.reduce((best, tile) => (distance(tile) < distance(best) ? tile : best));
    super.resize(width, height);
    const after = this.tiles.find(({ sample }) => sample === before.sample);
    const growth = after.scale / before.scale;
    const middle = { x: (after.x + growth * (x - before.x)) / width, y: (after.y + growth * (y - before.y)) / height };
    this.view = { ...this.view, ...middle };
  }

  figure(density) {
    const { left, right, top, bottom } = this.bounds;
    Object.assign(this.canvas, { width: density * this.width, height: density * this.height });
    paint(this.canvas, this.tiles, this.colorOf, { left, top, zoom: this.canvas.width / (right - left) });
    const box = { x: left, y: top, sizex: right - left, sizey: bottom - top };
    const image = { source: this.canvas.toDataURL(), xref: "x", yref: "y", sizing: "stretch", layer: "below", ...box };
    const bars = this.tiles.map((tile) => this.scaleBar(tile)).filter(Boolean);
    const annotations = [...this.sampleNames(), ...bars.map((bar) => bar.label)];
    // Plotly's lasso needs a trace of markers, even an unseen one.
    const traces = [{ mode: "markers", x: [0], y: [0], marker: { opacity: 0 } }];
    return { traces, layout: { images: [image], annotations, shapes: bars.map((bar) => bar.line) } };
  }

  sampleNames() {
    return this.tiles
      .filter(({ nameRoom }) => nameRoom)
      .map(({ sample, frame, nameRoom }) => {
        const [text, length] = [sampleLabel(samples[sample]), Math.floor((nameRoom * this.view.zoom) / 7)];
        const short = text.length > length ? `${text.slice(0, length / 2 - 1)}…${text.slice(-length / 2)}` : text;
        const x = (frame.left + frame.right) / 2;
        return { text: plotText(short), x, y: frame.top, yanchor: "bottom", showarrow: false };
      });
  }

  /** A bar at the bottom left of what is in view of a sample, or null if that is too little. */
  scaleBar({ sample, frame, scale }) {
    const [view, pixel, { length, unit }] = [this.bounds, 1 / this.view.zoom, samples[sample].side];
    const [left, right] = [Math.max(frame.left, view.left + 8 * pixel), Math.min(frame.right, view.right)];
    const y = Math.min(frame.bottom + (SCALE_BAR_HEIGHT / 2) * pixel, view.bottom - (SCALE_BAR_HEIGHT / 2) * pixel);
    if (right - left < 90 * pixel || y < Math.max(frame.top, view.top) + 30 * pixel) return null;
    const shown = roundLength((Math.min((right - left) / 3, 150 * pixel) / scale) * length);
    const end = left + (shown / length) * scale;
    const text = unit === "µm" && shown >= 1000 ? `${shown / 1000} mm` : `${shown >= 1 ? whole(shown) : shown} ${unit}`;
    const style = { xanchor: "left", xshift: 2, showarrow: false, bgcolor: "#ffffffcc", borderpad: 0 };
    return {
      line: { type: "line", x0: left, x1: end, y0: y, y1: y, line: { color: INK, width: 3 } },
      label: { text, x: end, y, font: { size: 11 }, ...style },
    };
  }

  /** Call `visit(cell, x, y, radius)` for each cell that is on the map, those in front last. */
  forEachCell(visit) {
    const { x, y, order } = projection;
    for (const tile of this.tiles) {
      const { start, end, diameter } = samples[tile.sample];
      for (const cell of order.subarray(start, end)) {
        if (isCutAway(cell)) continue;
        visit(cell, tile.x + tile.scale * x[cell], tile.y + tile.scale * y[cell], (diameter * tile.scale) / 2);
      }
    }
  }

  /** The cell under the pointer. In a volume it is the one in front. */
  targetAt(point) {
    let [cell, nearest] = [null, 1];
    const leastReach = 5 / this.view.zoom;
    this.forEachCell((candidate, x, y, radius) => {
      const distance = ((x - point.x) ** 2 + (y - point.y) ** 2) / Math.max(1.2 * radius, leastReach) ** 2;
      if (distance < (isVolume ? 1 : nearest)) [cell, nearest] = [candidate, distance];
    });
    if (cell === null) return null;
    const lines = [this.textOf?.(cell), ...placeOfCell(cell)].filter(Boolean);
    return { lines, click: this.onClick && !this.onLasso ? () => this.onClick(cell) : null };
  }
}
