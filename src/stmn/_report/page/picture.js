// The key of a figure, on the page and in a saved picture. A key may have:
// - `entries`, each with a `label`, a `color`, and for a line its `dash`. Those that are `listedBeside` the figure on
//   the page stand only in the picture;
// - a `ramp`, with its `colors`, the text at its `low` and `high` ends, and its `unit`;
// - a `note`.

const PICTURE_SCALE = 3; // pixels of the picture for one of the page, which makes the smallest map fill a slide

function keyElements({ entries = [], ramp, note }) {
  const mark = ({ color, dash }) =>
    dash
      ? element("i", { className: "line", style: { borderTop: `2px ${dash.length ? "dotted" : "solid"} ${color}` } })
      : swatch(color);
  const bar =
    ramp && element("i", { className: "ramp", style: { background: `linear-gradient(90deg, ${ramp.colors})` } });
  return [
    ...(ramp ? [[ramp.low, bar, ramp.high], [ramp.unit]] : []),
    ...entries.filter((entry) => !entry.listedBeside).map((entry) => [mark(entry), entry.label]),
    ...(note ? [[note]] : []),
  ].map((children) => element("span", {}, ...children));
}

/** A button that saves what `subject()` gives: a Plotly `figure`, with its `title` above and its `key` beside it. */
function saveButton(subject) {
  return plainButton("Save picture", async () => {
    const { figure, title, key = {} } = subject();
    const size = { width: null, height: null }; // those of the figure
    const image = element("img", { src: await Plotly.toImage(figure, { ...size, scale: PICTURE_SCALE }) });
    await image.decode();
    composePicture(image, title, key).toBlob((blob) => download(blob, fileName(title, "png")));
  });
}

function composePicture(image, title, { entries = [], ramp, note }) {
  const [MARGIN, HEADING, ROW, MARK, RAMP, LONGEST_LABEL] = [16, 62, 20, 26, 150, 320];
  const canvas = element("canvas");
  const context = canvas.getContext("2d");
  const [plain, bold] = [`13px ${FONT_FAMILY}`, `bold 18px ${FONT_FAMILY}`];
  const widthOf = (text, font = plain) => Object.assign(context, { font }).measureText(text).width;
  const write = (text, x, y, { font = plain, textAlign = "left", most } = {}) =>
    Object.assign(context, { font, textAlign, fillStyle: INK, textBaseline: "middle" }).fillText(text, x, y, most);

  const [width, height] = [image.width / PICTURE_SCALE, image.height / PICTURE_SCALE];
  const [keyLeft, entriesTop] = [2 * MARGIN + width, HEADING + (ramp ? 4 * ROW : ROW / 2)];
  const nRows = Math.max(Math.floor((HEADING + height - entriesTop) / ROW), 1);
  const labelWidth = Math.min(Math.max(0, ...entries.map(({ label }) => widthOf(label))), LONGEST_LABEL);
  const columnWidth = MARK + labelWidth + MARGIN;
  const rampWidth = ramp ? Math.max(RAMP, widthOf(ramp.unit)) + MARGIN : 0;
  const keyWidth = Math.max(Math.ceil(entries.length / nRows) * columnWidth, rampWidth);
  const fullWidth = Math.max(keyLeft + keyWidth, 2 * MARGIN + Math.min(widthOf(title, bold), 2 * width));
  canvas.width = PICTURE_SCALE * fullWidth;
  canvas.height = PICTURE_SCALE * (HEADING + height + (note ? ROW : 0) + MARGIN);
  context.fillStyle = "white";
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.scale(PICTURE_SCALE, PICTURE_SCALE);

  context.drawImage(image, MARGIN, HEADING, width, height);
  write(title, MARGIN, 22, { font: bold, most: fullWidth - 2 * MARGIN });
  write(data.title, MARGIN, 44, { most: fullWidth - 2 * MARGIN });
  if (note) write(note, MARGIN, HEADING + height + ROW, { most: fullWidth - 2 * MARGIN });
  if (ramp) {
    const gradient = context.createLinearGradient(keyLeft, 0, keyLeft + RAMP, 0);
    ramp.colors.forEach((color, level) => gradient.addColorStop(level / (ramp.colors.length - 1), color));
    Object.assign(context, { fillStyle: gradient }).fillRect(keyLeft, HEADING + 1.2 * ROW, RAMP, 0.6 * ROW);
    write(ramp.unit, keyLeft, HEADING + ROW / 2);
    write(ramp.low, keyLeft, HEADING + 2.5 * ROW);
    write(ramp.high, keyLeft + RAMP, HEADING + 2.5 * ROW, { textAlign: "right" });
  }
  entries.forEach(({ label, color, dash }, place) => {
    const [x, y] = [keyLeft + Math.floor(place / nRows) * columnWidth, entriesTop + (place % nRows) * ROW];
    Object.assign(context, { fillStyle: color, strokeStyle: color, lineWidth: 2 }).beginPath();
    if (dash) {
      context.setLineDash(dash);
      context.moveTo(x, y);
      context.lineTo(x + 20, y);
      context.stroke();
    } else {
      context.arc(x + 10, y, 6, 0, 2 * Math.PI);
      context.fill();
    }
    write(label, x + MARK, y, { most: LONGEST_LABEL });
  });
  return canvas;
}
