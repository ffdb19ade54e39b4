// The effects of neighbours, and the gradients: a table of each, and for the chosen row its curve and its map.

const NEIGHBOR_COLOR = "#7fcb98";
const SHAPES = { rise: "rises", fall: "falls", peak: "peaks", dip: "dips" };

/** The rows that tested.py packed, each with the properties of its part. */
function readTests(tests) {
  if (!tests) return null;
  const rows = rowsOf(tests.rows).map((row) => ({ ...tests.parts[row.part], ...row }));
  const nFeatures = data.genes.length + data.programs.length;
  const isTested = (part, feature) => tests.is_tested[tests.parts.indexOf(part) * nFeatures + feature] === 1;
  return { ...tests, rows, isTested };
}

/** For each section: its tests, a row in words, and the columns that say what the gene was tested against. */
const EFFECTS = {
  effects: {
    title: "Neighbours",
    tests: readTests(data.effects),
    notRun: data.cell_types ? "Not tested." : "Not tested, which takes single cells of several types.",
    phrase: (row) =>
      row.contrast
        ? `responds otherwise to ${row.neighbor}, in ${row.contrast}`
        : `${row.effect > 0 ? "higher" : "lower"} near ${row.neighbor}`,
    sentence: (row, name) =>
      `${name} is ${row.effect > 0 ? "higher" : "lower"} in ${row.cell_type} near ${row.neighbor}`,
    columns: [{ title: "Near", value: (row) => row.neighbor }],
    axis: (row) => `Distance to the nearest ${row.neighbor} (${samples[0].side.unit})`,
  },
  gradients: {
    title: "Gradients",
    tests: readTests(data.gradients),
    notRun: "Not tested, as no axis was given.",
    phrase: (row) => (row.contrast ? `has another gradient in ${row.contrast}` : `${SHAPES[row.shape]} along the axis`),
    sentence: (row, name) => `${name} ${SHAPES[row.shape]}${inType(row.cell_type)}`,
    columns: [
      { title: "Shape", value: (row) => (row.contrast ? "differs" : row.shape) },
      ...["center", "width", "caution"].map((name) => ({
        title: capitalized(name),
        value: (row) => row[name],
        isHidden: true,
      })),
    ],
    axis: () => data.gradients.axis,
  },
};

/** A row's name in the address. */
const effectName = (row) =>
  [row.cell_type, featureName(row.feature), row.neighbor, row.contrast].filter(Boolean).join("|");

/** What was found of a gene or a program in each type that `isWanted`. */
function effectFacts(id, { title, tests, notRun, phrase }, feature, isWanted) {
  const parts = tests?.parts.filter(isWanted) ?? [];
  if (!parts.length) return factList(title, [], smallPrint(tests ? "Not tested." : notRun));
  // A type that was too small to test has no part.
  const others = parts[0].cell_type === null ? [] : scopes.slice(1).map((cell_type) => ({ cell_type }));
  const types = [...parts, ...others.filter(isWanted)].map(({ cell_type }) => cell_type);
  const facts = factsByType(new Set(types), (type) => {
    const rows = tests.rows.filter((row) => row.feature === feature && row.cell_type === type);
    if (!parts.some((part) => part.cell_type === type && tests.isTested(part, feature))) return "Not tested";
    if (!rows.length) return tests.is_cut ? "None among the surest" : "None found";
    const open = (row) =>
      choose({ [id]: tests.rows.indexOf(row), [`${id}-filter`]: featureName(feature) }, { part: id });
    return rows.map((row) =>
      element(
        "div",
        {},
        link(() => open(row), phrase(row)),
        unsure(` ${decimal(row.effect)}, q ${qValue(row.q_value)}`),
      ),
    );
  });
  return factList(title, facts);
}

/** One line for all replicates, with any band, or one for each condition. */
function drawCurves(div, curves, xTitle, yTitle, hasBorder) {
  const traces = curves.flatMap(({ name, x, y, lower, upper }, place) => {
    const color = name ? data.palette[place % data.palette.length] : INK;
    const edge = { mode: "lines", x, line: { width: 0 }, hoverinfo: "skip", showlegend: false };
    const band = lower
      ? [
          { ...edge, y: lower },
          { ...edge, y: upper, fill: "tonexty", fillcolor: `${color}22` },
        ]
      : [];
    return [
      ...band,
      { mode: "lines+markers", x, y, name: plotText(name), line: { color }, marker: { size: 5 }, hoverinfo: "x+y" },
    ];
  });
  const axis = (text) => ({
    title: { text: plotText(text), standoff: 6 },
    fixedrange: true,
    zeroline: false,
    automargin: true,
  });
  plot(div, traces, {
    xaxis: { ...axis(xTitle), zeroline: hasBorder, zerolinecolor: NEUTRAL },
    yaxis: { ...axis(yTitle), rangemode: "tozero" },
    showlegend: curves.length > 1,
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    margin: { l: 56, r: 16, t: 10, b: 40 },
    annotations: curves.length
      ? []
      : [{ text: "Its curve is not in the page.", xref: "paper", yref: "paper", showarrow: false }],
  });
}

/** The gene in its type, with the cells of any neighbouring type in one colour. */
function effectMap(row) {
  const values = featureMap(row.feature, row.cell_type);
  if (!values.colorOf || !data.cell_types?.names.includes(row.neighbor)) return values;
  const isNeighbor = isOfType(row.neighbor);
  const key = { ...values.key, entries: [{ label: row.neighbor, color: NEIGHBOR_COLOR }, ...values.key.entries] };
  return { ...values, key, colorOf: (cell) => (isNeighbor(cell) ? NEIGHBOR_COLOR : values.colorOf(cell)) };
}

function setUpEffects(id, { title, tests, phrase, sentence, columns: own, axis }) {
  const [{ rows }, filter] = [tests, `${id}-filter`];
  const [map, chart] = [new TissueMap(byId(`${id}-map`)), byId(`${id}-curve`)];
  addField(id, namedField(rows.map(effectName), 0));
  addField(filter, textField());
  const open = (row) => choose({ [id]: rows.indexOf(row) });
  const nameOf = (row) => featureName(row.feature);
  const showName = (row) =>
    Object.assign(
      link(() => open(row), programOf(row.feature)?.short_name ?? nameOf(row)),
      { title: nameOf(row) },
    );
  const columns = [
    rows.some((row) => row.cell_type !== null) && { title: "In", value: (row) => scopeName(row.cell_type) },
    {
      title: rows.some((row) => programOf(row.feature)) ? `Gene or ${data.program_noun}` : "Gene",
      value: nameOf,
      show: showName,
    },
    ...own,
    rows.some((row) => row.contrast) && { title: "Differs in", value: (row) => row.contrast ?? "" },
    numberColumn("Effect", (row) => row.effect, decimal, "log2 fold change, or standard deviations of a score"),
    ...limitColumns(),
    qColumn,
  ];
  const options = { pageSize: 15, resetBy: [filter], onRow: open, isChosen: (row) => row === rows[state[id]] };
  const table = new Table(id, byId(`${id}-table`), columns, options);

  // Each word must be the row's gene, or else be in the name of its program, its type or its neighbour.
  follow([filter], () => {
    const text = state[filter].trim();
    const words = data.programs.some(({ name }) => name === text) ? [text] : splitNames(text);
    const mentions = (row, word) =>
      row.feature === geneNamed(word) ||
      (geneNamed(word) < 0
        ? [programOf(row.feature)?.name, row.cell_type, row.neighbor, row.shape].some((own) =>
            own?.toLowerCase().includes(word.toLowerCase()),
          )
        : programOf(row.feature)?.genes.slice(0, 3).includes(geneNamed(word)) ||
          [row.cell_type, row.neighbor].includes(word));
    const gene = words.map(geneNamed).find((own) => own >= 0);
    table.empty = [
      `No significant row has ${text}. `,
      gene !== undefined && link(() => showGene(gene), `See where ${data.genes[gene]} was tested.`),
    ];
    table.subject = `${title.toLowerCase()} ${text} q ${data.fdr}`;
    table.setRows(rows.filter((row) => words.every((word) => mentions(row, word))));
  });

  let heading = "";
  const note = tests.note;
  chart.after(
    underFigure(
      element("span", { className: "key" }, note),
      saveButton(() => ({ figure: chart, title: heading, key: { note } })),
    ),
  );
  follow([id], () => {
    const row = rows[state[id]];
    const name = programOf(row.feature)
      ? `The ${data.program_noun} of ${programOf(row.feature).short_name}`
      : nameOf(row);
    heading = byId(`${id}-name`).textContent = row.contrast
      ? `${name}${inType(row.cell_type)} ${phrase(row)}`
      : sentence(row, name);
    const about = featureLink(row.feature, { within: scopeOf(row.cell_type) });
    refill(
      byId(`${id}-about`),
      Object.assign(about, { textContent: "All about it" }),
      row.caution && ` · Caution: ${row.caution}`,
    );
    drawCurves(chart, row.curves, axis(row), programOf(row.feature) ? "Score" : tests.unit, Boolean(tests.has_border));
    map.show(`${heading}, map`, effectMap(row));
    table.draw();
  });
}
