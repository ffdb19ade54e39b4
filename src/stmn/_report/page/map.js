// A map of the tissue. The cells are painted afresh for each view, and lie in a Plotly figure as its picture.

const sampleLabel = ({ name, condition }) => (condition ? `${name} (${condition})` : name);

/** The lines of a tooltip that say what and where a cell is. */
function placeOfCell(cell, isTypeFirst) {
  const describe = (labels, nameOf, missing) => {
    if (!labels) return null;
    const { names, codes, confidence } = labels;
    const certainty = confidence ? ` (confidence ${confidence[cell]}%)` : "";
    return codes[cell] < names.length ? nameOf(names[codes[cell]]) + certainty : missing;
  };
  const [domain, type] = [
    describe(data.domains, domainName, "No domain"),
    describe(data.cell_types, typeName, "No type"),
  ];
  return [
    ...(isTypeFirst ? [type, domain] : [domain, type]),
    samples.length > 1 && sampleLabel(samples[sampleOfCell[cell]]),
  ];
}

/** The largest of 1, 2 and 5 times a power of ten that is at most `length`. */
function roundLength(length) {
  const power = 10 ** Math.floor(Math.log10(length));
  return Number((power * ([5, 2].find((digit) => digit * power <= length) ?? 1)).toPrecision(1));
}

class TissueMap extends ZoomFigure {
  /** Each map fades its cells by itself, so that none hides its values because another was faded. */
  constructor(div, { onClick = null, field, resetBy = [] } = {}) {
    super(div, { field, resetBy: ["sample", "tilt", "turn", ...resetBy] });
    const opacityField = `${div.id}-opacity`;
    Object.assign(this, {
      onClick,
      opacityField,
      canvas: element("canvas"),
      tiles: [],
      colorOf: () => PALE,
      textOf: null,
    });
    addField(opacityField, numberField(0.85, 0, 1));
    watch(["sample", "tilt", "turn"], () => this.width && this.arrange());
    watch(["sample", "tilt", "turn", "cut", opacityField], this.redraw);
  }

  /** `colorOf` gives a cell's colour, or null to leave it pale, and `textOf` what its tooltip adds. */
  show(title, { colorOf = () => null, textOf = null, key = {} }) {
    Object.assign(this, { colorOf, textOf });
    this.describe(title, key);
  }

  pictureTitle() {
    return state.sample < 0 ? this.title : `${this.title}, ${sampleLabel(samples[state.sample])}`;
  }

  pictureKey() {
    const isBare = !state[this.opacityField] && this.tiles.every(({ sample }) => samples[sample].image);
    return isBare ? { note: "The image alone: the cells are faded out." } : this.key;
  }

  arrange() {
    this.tiles = arrangeSamples(this.width, this.height);
  }

  /** The samples move to other rows in another window, so a point is named by its place in the nearest one. */
  anchorOf({ x, y }) {
    const distance = (tile) => Math.hypot(tile.x - x, tile.y - y);
    const tile = this.tiles.reduce((best, own) => (distance(own) < distance(best) ? own : best));
    return [(x - tile.x) / tile.scale, (y - tile.y) / tile.scale, tile.sample];
  }

  pointOf([x, y, sample]) {
    const tile = this.tiles.find((own) => own.sample === sample);
    return tile ? { x: tile.x + tile.scale * x, y: tile.y + tile.scale * y } : null;
  }

  figure(density) {
    const { left, right, top, bottom } = this.bounds;
    Object.assign(this.canvas, { width: density * this.width, height: density * this.height });
    if (density !== PICTURE_SCALE) this.pixelsPerUnit = this.canvas.width / (right - left);
    paint(
      this.canvas,
      this.tiles,
      this.colorOf,
      { left, top, zoom: this.canvas.width / (right - left) },
      { opacity: state[this.opacityField] },
    );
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
      .filter(({ room }) => room && samples.length > 1)
      .map(({ sample, frame, room }) => {
        const [text, length] = [sampleLabel(samples[sample]), Math.floor((room * this.view.zoom) / 7)];
        const short = text.length > length ? `${text.slice(0, length / 2 - 1)}…${text.slice(-length / 2)}` : text;
        const x = (frame.left + frame.right) / 2;
        return { text: plotText(short), x, y: frame.top, yanchor: "bottom", showarrow: false };
      });
  }

  /** A bar at the bottom left of what is in view of a sample, or null if there is no room for one. */
  scaleBar({ sample, frame, scale, room }) {
    const [view, pixel, { length, unit }] = [this.bounds, 1 / this.view.zoom, samples[sample].side];
    const [LABEL_WIDTH, middle] = [56 * pixel, (frame.left + frame.right) / 2];
    // Under a small sample, the bar and its label take the width of the whole tile.
    const reach = Math.max((frame.right - frame.left) / 2, Math.min(room / 2, 50 * pixel));
    const [left, right] = [Math.max(middle - reach, view.left + 8 * pixel), Math.min(middle + reach, view.right)];
    const y = Math.min(frame.bottom + (SCALE_BAR_HEIGHT / 2) * pixel, view.bottom - (SCALE_BAR_HEIGHT / 2) * pixel);
    const longest = Math.min((right - left) / 3, right - left - LABEL_WIDTH, 150 * pixel);
    if (longest < 6 * pixel || y < Math.max(frame.top, view.top) + 8 * pixel) return null;
    const shown = roundLength((longest / scale) * length);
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

  /** The cell under the pointer. In a volume it is the one that is seen there: in front, and not faded if any is not. */
  targetAt(point) {
    let [cell, best] = [null, Infinity];
    const leastReach = 5 / this.view.zoom;
    this.forEachCell((candidate, x, y, radius) => {
      const [distance, reach] = [Math.hypot(x - point.x, y - point.y), Math.max(1.2 * radius, leastReach)];
      if (distance >= reach) return;
      const covers = distance <= discRadius(2 * radius * this.pixelsPerUnit) / this.pixelsPerUnit;
      const rank = isVolume ? (covers ? 0 : distance / reach) + (this.colorOf(candidate) ? 0 : 1) : distance;
      if (rank <= best) [cell, best] = [candidate, rank];
    });
    if (cell === null) return null;
    const lines = [this.textOf?.(cell), ...placeOfCell(cell, this.div.id !== "domain-map")].filter(Boolean);
    return { lines, click: this.onClick && !this.onLasso ? () => this.onClick(cell) : null };
  }
}
