// The cells on a canvas. A canvas draws 100,000 discs at their true size, and unlike WebGL it works on every computer.

const { samples, axes } = data.tissue;
const nCells = axes[0].length;
const isVolume = axes.length === 3;
const sampleOfCell = new Uint32Array(nCells);
samples.forEach(({ start, end }, sample) => sampleOfCell.fill(sample, start, end));

await Promise.all(
  samples
    .filter(({ image }) => image)
    .map(
      ({ image }) =>
        new Promise((onload) => {
          image.element = element("img", { onload, src: image.url });
        }),
    ),
);

/** The cells as the reader now sees them, each sample about its own centre. Those in front come last in `order`. */
function project() {
  const [tilt, turn] = isVolume ? [state.tilt, state.turn].map((degrees) => (degrees * Math.PI) / 180) : [0, 0];
  const [x, y, depth] = range(3).map(() => new Float32Array(nCells));
  const order = Uint32Array.from(range(nCells));
  for (let cell = 0; cell < nCells; cell++) {
    const [a, b, c] = [
      axes[0][cell] / 65535 - 0.5,
      axes[1][cell] / 65535 - 0.5,
      isVolume ? axes[2][cell] / 65535 - 0.5 : 0,
    ];
    const turned = a * Math.sin(turn) + b * Math.cos(turn);
    x[cell] = a * Math.cos(turn) - b * Math.sin(turn);
    y[cell] = turned * Math.cos(tilt) - c * Math.sin(tilt);
    depth[cell] = turned * Math.sin(tilt) + c * Math.cos(tilt);
  }
  const boxes = samples.map(({ start, end, diameter, image }) => {
    if (isVolume) order.subarray(start, end).sort((first, second) => depth[first] - depth[second]);
    const box = image ? [...image.box] : [Infinity, Infinity, -Infinity, -Infinity];
    for (let cell = start; cell < end; cell++) {
      box[0] = Math.min(box[0], x[cell] - diameter);
      box[1] = Math.min(box[1], y[cell] - diameter);
      box[2] = Math.max(box[2], x[cell] + diameter);
      box[3] = Math.max(box[3], y[cell] + diameter);
    }
    return { width: box[2] - box[0], height: box[3] - box[1], x: (box[0] + box[2]) / 2, y: (box[1] + box[3]) / 2 };
  });
  return { x, y, order, boxes };
}
const heights = isVolume ? samples.map(({ start, end }) => axes[2].subarray(start, end).toSorted()) : null;
/** Whether a cell is among the highest of a volume, which the reader has taken away. */
function isCutAway(cell) {
  if (!state.cut) return false;
  const sorted = heights[sampleOfCell[cell]];
  return axes[2][cell] > sorted[Math.floor((1 - state.cut) * sorted.length)];
}

let projection = project();
watch(["tilt", "turn"], () => (projection = project()));

const [NAME_HEIGHT, SCALE_BAR_HEIGHT, MOST_NAMED_SAMPLES] = [20, 16, 40];

/**
 * The chosen samples in the grid that draws them largest. Each tile has its sample's origin, scale and frame, in
 * pixels, and the width of the `room` for its name and its scale bar.
 */
function arrangeSamples(width, height, { isBare = false } = {}) {
  const chosen = state.sample < 0 ? range(samples.length) : [state.sample];
  const boxes = chosen.map((sample) => projection.boxes[sample]);
  const hasText = !isBare && chosen.length <= MOST_NAMED_SAMPLES;
  const [above, below] = [hasText && samples.length > 1 ? NAME_HEIGHT : 0, hasText ? SCALE_BAR_HEIGHT : 0];
  const gap = isBare ? 2 : 8;
  const grids = range(chosen.length).map((column) => {
    const [nColumns, nRows] = [column + 1, Math.ceil(chosen.length / (column + 1))];
    const [across, down] = [width / nColumns, height / nRows];
    const scales = boxes.map((box) =>
      Math.max(Math.min((across - gap) / box.width, (down - gap - above - below) / box.height), 1),
    );
    return { nColumns, across, down, scales, size: scales.reduce((sum, scale) => sum + scale) };
  });
  const { nColumns, across, down, scales } = grids.reduce((best, grid) => (grid.size > best.size ? grid : best));
  return chosen.map((sample, place) => {
    const [box, scale] = [boxes[place], scales[place]];
    const [middle, level] = [
      ((place % nColumns) + 0.5) * across,
      (Math.floor(place / nColumns) + 0.5) * down + (above - below) / 2,
    ];
    const [reachX, reachY] = [(scale * box.width) / 2, (scale * box.height) / 2];
    const frame = { left: middle - reachX, right: middle + reachX, top: level - reachY, bottom: level + reachY };
    return { sample, scale, x: middle - scale * box.x, y: level - scale * box.y, frame, room: hasText ? across : 0 };
  });
}

const FADED = isVolume ? "#c8ccd218" : "#eef0f2"; // a volume must be seen through

/** In pixels of the canvas. Small discs leave a pale speckle in place of a colour, so they are widened. */
const discRadius = (diameter, stride = 1) =>
  Math.max(0.45 * diameter * Math.sqrt(stride), Math.min(0.75 * diameter, 2.5), 0.7);

/**
 * Paint the tiles. `view` has the tiles' `left` and `top` at the canvas's corner, and the canvas pixels per unit.
 * Cells of no colour lie faded behind the others, or leave an image bare.
 */
function paint(canvas, tiles, colorOf, view, { mostCells = Infinity, hasImages = true, opacity = 1 }) {
  const context = canvas.getContext("2d", { willReadFrequently: true });
  const { x, y, order } = projection;
  const { width, height } = canvas;
  context.globalAlpha = 1;
  context.fillStyle = "white";
  context.fillRect(0, 0, width, height);
  for (const tile of tiles) {
    const { start, end, diameter, image } = samples[tile.sample];
    const [left, top, scale] = [
      (tile.x - view.left) * view.zoom,
      (tile.y - view.top) * view.zoom,
      tile.scale * view.zoom,
    ];
    context.globalAlpha = 1;
    if (image && hasImages) {
      const [x0, y0, x1, y1] = image.box;
      context.drawImage(image.element, left + scale * x0, top + scale * y0, scale * (x1 - x0), scale * (y1 - y0));
      context.globalAlpha = opacity;
    }
    const stride = Math.max(Math.floor(((end - start) * tiles.length) / mostCells), 1);
    const radius = discRadius(diameter * scale, stride);
    const dot = (cell, color) => {
      const [across, down] = [left + scale * x[cell], top + scale * y[cell]];
      if (across < -radius || down < -radius || across > width + radius || down > height + radius) return;
      if (isCutAway(cell)) return;
      context.fillStyle = color;
      if (radius < 2 && nCells > 10_000) {
        // Much quicker than a disc, and at this size it looks the same.
        context.fillRect(across - 0.9 * radius, down - 0.9 * radius, 1.8 * radius, 1.8 * radius);
      } else {
        context.beginPath();
        context.arc(across, down, radius, 0, 2 * Math.PI);
        context.fill();
      }
    };
    const cells = order.subarray(start, end).filter((_, place) => place % stride === 0);
    const colors = Array.from(cells, colorOf);
    if (!(image && hasImages)) cells.forEach((cell, place) => colors[place] || dot(cell, FADED));
    cells.forEach((cell, place) => colors[place] && dot(cell, colors[place]));
  }
}
