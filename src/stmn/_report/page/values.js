// Genes and scores as colours of the cells.

// Light to dark, so that they read without colour too: the reverse of magma, and ColorBrewer's RdBu.
// Beside the grey cells of other types, a type's lowest values are blue.
const LOWEST_IN_TYPE = "#a6c6e0";
const EXPRESSION_RAMP = [PALE, "#fecf92", "#f9795d", "#cd4071", "#802582", "#3b0f70"];
const SCORE_RAMP = ["#2166ac", "#67a9cf", "#c6dcea", "#eeeeee", "#fbcfb6", "#e5704f", "#a50f26"];
const OTHER_CELLS = { label: "other cells", color: "#e4e6e9" };

const N_RAMP_COLORS = 24;
const sequentialRamp = (isPartial) => (isPartial ? [LOWEST_IN_TYPE, ...EXPRESSION_RAMP.slice(1)] : EXPRESSION_RAMP);

function rampColor(ramp, fraction) {
  const place = clamp(fraction, 0, 1) * (ramp.length - 1);
  const step = Math.min(Math.floor(place), ramp.length - 2);
  const channel = (color, start) => parseInt(color.slice(start, start + 2), 16);
  const mix = (start) =>
    channel(ramp[step], start) * (step + 1 - place) + channel(ramp[step + 1], start) * (place - step);
  return `rgb(${[1, 3, 5].map((start) => Math.round(mix(start)))})`;
}

/**
 * One column of the layers of maps.py, as `TissueMap.show` takes it, or null if it has no map. `placeOf` gives a
 * cell's place among the cells of the layer, or -1 if it is not shown, which needs `isPartial`.
 */
function valueMap(
  layers,
  column,
  { name, unit, isSigned = false, isPartial = false, placeOf = (cell) => cell, format = decimal },
) {
  const layer = layers.find(({ columns }) => columns.includes(column));
  if (!layer) return null;
  const row = layer.columns.indexOf(column);
  const [low, high, last] = [layer.low[row], layer.high[row], layer.n_levels - 1];
  const levels = layer.levels.subarray(row * layer.n_bins, (row + 1) * layer.n_bins);
  const levelOf = (cell) => levels[layer.bins ? layer.bins[placeOf(cell)] : placeOf(cell)];
  const valueAt = (level) => low + ((high - low) * level) / last;
  const digits = clamp(1 - Math.floor(Math.log10(high - low || 1)), 0, 8);
  const ramp = sequentialRamp(isPartial);
  const colors = range(last + 1).map((level) =>
    isSigned
      ? rampColor(SCORE_RAMP, 0.5 + valueAt(level) / (2 * Math.max(high, -low) || 1))
      : rampColor(ramp, level / last),
  );
  const averaging = layer.bins ? `, mean of about ${Math.max(Math.round(layer.cells_per_bin), 2)} cells` : "";
  const text = (level) => `${name} ${level === last ? "≥" : "≈"} ${format(valueAt(level), digits)}`;
  return {
    levelOf,
    valueAt,
    colorOf: (cell) => (placeOf(cell) < 0 ? null : colors[levelOf(cell)]),
    textOf: (cell) => (placeOf(cell) < 0 ? null : text(levelOf(cell))),
    key: {
      ramp: { colors, low: format(low, digits), high: format(high, digits), unit: unit + averaging },
      entries: isPartial ? [OTHER_CELLS] : [],
    },
  };
}

/** Whether a cell is of this type. Every cell is of the type null, or of one that the cells no longer have. */
function isOfType(name) {
  const type = data.cell_types?.names.indexOf(name) ?? -1;
  return type < 0 ? () => true : (cell) => data.cell_types.codes[cell] === type;
}

function programMap(program, isCentered = false) {
  const layer = data.program_maps.find(({ columns }) => columns.includes(data.programs.indexOf(program)));
  if (!layer) return { key: { note: "Its scores are not in the data." } };
  let count = 0;
  layer.places ??= Int32Array.from(layer.has_cell, (has) => (has ? count++ : -1));
  const isPartial = layer.has_cell.includes(0);
  // A module has genes that fall as others rise, so both ends of its score mean something.
  const isSigned = data.program_noun === "module" && !isPartial;
  const options = { name: "Score", unit: "score", isSigned, isPartial, placeOf: (cell) => layer.places[cell] };
  const values = valueMap([layer], data.programs.indexOf(program), options);
  return isCentered ? aboutSampleMeans(values, layer.has_cell, isPartial) : values;
}

/** These values less their mean in each sample. */
function aboutSampleMeans({ levelOf, valueAt, key }, hasCell, isPartial) {
  const CLIPPED_SHARE = 0.02;
  const values = new Float32Array(nCells).fill(NaN);
  for (const { start, end } of samples) {
    const cells = range(end - start)
      .map((cell) => start + cell)
      .filter((cell) => hasCell[cell]);
    const mean = total(cells.map((cell) => valueAt(levelOf(cell)))) / cells.length;
    for (const cell of cells) values[cell] = valueAt(levelOf(cell)) - mean;
  }
  const sorted = values.filter(Number.isFinite).sort();
  const [low, high] = [CLIPPED_SHARE, 1 - CLIPPED_SHARE].map((share) => sorted[Math.floor(share * sorted.length)]);
  const colors = range(N_RAMP_COLORS).map((level) => rampColor(sequentialRamp(isPartial), level / (N_RAMP_COLORS - 1)));
  const level = (cell) => Math.round(clamp((values[cell] - low) / (high - low || 1), 0, 1) * (N_RAMP_COLORS - 1));
  return {
    colorOf: (cell) => (hasCell[cell] ? colors[level(cell)] : null),
    textOf: (cell) => (hasCell[cell] ? `Score ≈ ${decimal(values[cell], 1)}` : null),
    key: {
      ...key,
      ramp: { colors, low: decimal(low, 1), high: decimal(high, 1), unit: `${key.ramp.unit}, less its sample's mean` },
    },
  };
}

const featureMap = (feature, type) => (programOf(feature) ? programMap(programOf(feature)) : geneMap(feature, type));

/** A gene's expression in the cells of a type. */
function geneMap(gene, type) {
  const [isShown, isPartial] = [isOfType(type), data.cell_types?.names.includes(type)];
  const placeOf = (cell) => (isShown(cell) ? cell : -1);
  const values = valueMap(data.gene_maps, gene, { name: data.genes[gene], unit: data.unit, isPartial, placeOf });
  return values ?? { key: { note: `${data.genes[gene]} was not detected, or its expression is not in the data.` } };
}
