// What differs between groups: a chart and a table for each comparison. A part is one contrast in one set of cells,
// and a lane is a group, or in an interaction a group at one level.

const SYMBOLS = ["circle", "diamond", "square", "triangle-up"];
const ROWS_PER_PAGE = 12;
const RELATIVE_AXIS = {
  title: { text: "Share of the row's highest replicate" },
  tickformat: ".0%",
  hoverformat: ".1%",
  rangemode: "tozero",
};

/** A band for each row. In it each lane has a dot for each replicate, and a bar at its estimate. */
function groupChart(div, rows, lanes, { label, estimate, axis }) {
  const level = (place, lane) =>
    place + (lanes.length > 1 ? (lane / (lanes.length - 1) - 0.5) * (lanes.length > 2 ? 0.7 : 0.4) : 0);
  const traces = lanes.flatMap((name, lane) => {
    const dots = rows.flatMap((row, place) => dotsOf(row, lane).map((dot) => [...dot, place]));
    const legend = { name: plotText(name), cliponaxis: false };
    const marker = { color: data.palette[lane % data.palette.length], symbol: SYMBOLS[lane % SYMBOLS.length] };
    const estimates = {
      mode: "markers",
      x: rows.map((row) => estimate(row, lane)),
      y: rows.map((_, place) => level(place, lane)),
      hovertemplate: `${plotText(name)}: %{x}<extra></extra>`,
    };
    if (!dots.length) return [{ ...estimates, ...legend, marker: { size: 9, ...marker } }];
    const replicates = {
      mode: "markers",
      x: dots.map(([, value]) => value),
      y: dots.map(([, , place]) => level(place, lane)),
      text: dots.map(([replicate]) => plotText(`${replicate} (${name})`)),
      hovertemplate: "%{text}: %{x}<extra></extra>",
      marker: { size: 8, opacity: 0.85, ...marker },
    };
    const bar = { symbol: "line-ns", size: 9, line: { color: INK, width: 1.5 } };
    return [
      { ...replicates, ...legend },
      { ...estimates, showlegend: false, marker: bar },
    ];
  });
  const band = { type: "rect", xref: "paper", x0: 0, x1: 1, layer: "below", fillcolor: "#f5f6f8", line: { width: 0 } };
  plot(div, traces, {
    height: Math.max(240, 90 + Math.min(8 + 10 * lanes.length, 60) * rows.length),
    margin: { l: 20, r: 24, t: 36, b: 50 },
    showlegend: true,
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    shapes: range(Math.ceil(rows.length / 2)).map((pair) => ({ ...band, y0: 2 * pair - 0.5, y1: 2 * pair + 0.5 })),
    xaxis: { fixedrange: true, zerolinecolor: NEUTRAL, ...axis },
    yaxis: { ...labelAxis(rows.map((row) => label(row) + significanceMark(row))), showgrid: false },
  });
}

/** The name and the value of each replicate of a lane. */
const dotsOf = (row, lane) =>
  (row.values?.[lane] ?? [])
    .map((value, place) => [row.replicates[lane][place], value])
    .filter(([, value]) => value !== null);
const meanOfDots = (row, lane) => total(dotsOf(row, lane).map(([, value]) => value)) / dotsOf(row, lane).length;
const isSignificant = ({ q_value }) => (q_value ?? 1) <= data.fdr;
const significanceMark = (row) => (row.q_value === null ? "" : isSignificant(row) ? " *" : " (n.s.)");
const withDots = (rows) => rows.filter((row) => row.values).slice(0, 2 * ROWS_PER_PAGE);
const placeName = ({ place }) => place.replace(/^(all cells$|domain |type )/, capitalized);
const placeColumn = { title: "In", value: (row) => placeName(row) };
const scopeOfRow = (row) => scopeOf(row.cell_type);

/** For each kind of comparison: the rows that are `charted` and how, and the columns of its table. */
const COMPARISONS = {
  genes: {
    charted: (rows, isEverywhere) => withDots(rows).slice(0, isEverywhere ? undefined : ROWS_PER_PAGE),
    label: (row, isEverywhere) => (isEverywhere ? placeName(row) : featureName(row.feature)),
    estimate: meanOfDots,
    axis: RELATIVE_AXIS,
    columns: (_, isEverywhere) => [
      geneColumn("Gene", (row) => row.feature, scopeOfRow),
      { ...placeColumn, isHidden: !isEverywhere },
      numberColumn("log2 fold change", (row) => row.change),
    ],
  },
  programs: {
    charted: (rows) => withDots(rows).slice(0, ROWS_PER_PAGE),
    label: (row) => `${programOf(row.feature).short_name} in ${row.place}`,
    estimate: meanOfDots,
    axis: RELATIVE_AXIS,
    columns: () => [
      geneColumn("Program", (row) => row.feature),
      placeColumn,
      numberColumn("log2 fold change", (row) => row.change),
    ],
  },
  edges: {
    charted: (rows) => rows.slice(0, ROWS_PER_PAGE),
    label: (row) => `${data.genes[row.gene_1]} – ${data.genes[row.gene_2]}`,
    estimate: (row, side) => row[`mean_${side + 1}`],
    axis: { title: { text: "Partial correlation" }, hoverformat: ".3f" },
    genesOf: endsOf,
    columns: (names) => [
      geneColumn("Gene 1", (row) => row.gene_1, scopeOfRow),
      geneColumn("Gene 2", (row) => row.gene_2, scopeOfRow),
      ...names.map((name, side) => numberColumn(name, (row) => row[`mean_${side + 1}`])),
    ],
  },
  domains: {
    charted: (rows) => rows.filter((row) => row.is_share).sort((a, b) => collator.compare(a.domain, b.domain)),
    label: (row) => withNoun(capitalized(row.label_noun), row.domain),
    estimate: meanOfDots,
    axis: { title: { text: "Share of the tissue" }, tickformat: ".0%", hoverformat: ".1%", rangemode: "tozero" },
    columns: (names, _, { label_noun }) => [
      { title: capitalized(label_noun), value: (row) => row.domain },
      { title: "Measure", value: (row) => row.measure },
      ...names.map((title, side) => {
        const value = (row) => row[`mean_${side + 1}`];
        return { title, value, show: (row) => (row.is_share ? percent : decimal)(value(row)), isNumber: true };
      }),
    ],
  },
};

const comparisons = data.comparisons.map((comparison, number) => ({
  ...readTests(comparison),
  id: `comparison${number + 1}`,
}));

/** A row for a gene or program in a part. If the page has none, it says why in place of a q-value. */
function rowIn({ rows, parts, isTested, is_cut }, part, feature) {
  const number = parts.indexOf(part);
  const absence = !isTested(part, feature) ? "not tested" : is_cut ? "not among the surest" : "no change found";
  return (
    rows.find((row) => row.part === number && row.feature === feature) ?? {
      ...part,
      feature,
      change: null,
      q_value: null,
      absence,
    }
  );
}

/** Which way a row differs, in words. */
function direction({ change, sides, is_trend, levels }) {
  if (!change) return "";
  if (levels) return `more toward ${sides[Number(change > 0)]} in ${levels[1]}`;
  return is_trend ? (change > 0 ? "rises" : "falls") : `higher in ${sides[Number(change > 0)]}`;
}

/** What each comparison found of a gene in every set of cells, or of a program in those where it was tested. */
function conditionFacts(feature, isProgram) {
  const own = comparisons.filter(({ kind }) => kind === (isProgram ? "programs" : "genes"));
  if (!own.length)
    return [
      factList(
        "Conditions",
        [],
        smallPrint(comparisons.length ? "Not tested." : "Not tested, as no conditions were given."),
      ),
    ];
  return own.flatMap((comparison) =>
    [...new Set(comparison.parts.map(({ contrast }) => contrast))].map((contrast) => {
      const parts = comparison.parts.filter((part) => part.contrast === contrast);
      const rows = parts.map((part) => rowIn(comparison, part, feature));
      const choice = {
        [comparison.id]: comparison.parts.indexOf(parts[0]),
        [`${comparison.id}-filter`]: featureName(feature),
      };
      const facts = rows
        .filter((row) => !row.absence)
        .map((row) => {
          const numbers = ` ${decimal(row.change)}, q ${qValue(row.q_value)}`;
          return [placeName(row), isSignificant(row) ? direction(row) : unsure("no change found"), unsure(numbers)];
        });
      for (const absence of isProgram && facts.length ? [] : new Set(rows.map((row) => row.absence).filter(Boolean))) {
        const places = rows.filter((row) => row.absence === absence).map((row) => row.place);
        facts.push([unsure(capitalized(absence)), unsure(isProgram ? "" : places.join(", "))]);
      }
      const evidence = smallPrint(link(() => choose(choice, { part: comparison.id }), "See each replicate."));
      const list = factList(`Conditions: ${contrast}`, facts, evidence);
      if (comparison.has_doubtful_types)
        list.firstChild.after(
          caution("Some automatic types follow the condition, which can hide a change within types."),
        );
      return list;
    }),
  );
}

/** Such as "dark: 2 replicates (a, b)". */
function describeLane({ lanes, sizes, replicates }, lane) {
  const named = replicates[lane].length ? ` (${firstFew(replicates[lane])})` : "";
  return element(
    "span",
    {},
    element("b", {}, `${lanes[lane]}: `),
    sizes[lane] ? plural(sizes[lane], "replicate") : "no replicates",
    named,
  );
}

function addComparison(comparison) {
  const { id, title, parts } = comparison;
  const [kind, filter, isOfPrograms] = [COMPARISONS[comparison.kind], `${id}-filter`, comparison.kind === "programs"];
  addField(
    id,
    namedField(
      parts.map(({ name }) => name),
      0,
    ),
  );
  addField(filter, textField());
  // A type has few programs, so those of all types are listed together.
  const choices = parts.filter(
    (part) => !isOfPrograms || part === parts.find(({ contrast }) => contrast === part.contrast),
  );
  const select = element(
    "select",
    {},
    ...choices.map((part) => option(isOfPrograms ? part.contrast : part.name, parts.indexOf(part))),
  );
  const input = element("input", {
    type: "text",
    size: 16,
    placeholder: isOfPrograms ? "type or gene" : "in every set of cells",
    spellcheck: false,
  });
  [select.dataset.view, input.dataset.filter] = [id, filter];
  const [heading, design, chart] = [element("h4"), element("p", { className: "design" }), element("div")];
  const [table, keyElement, key] = [element("div", { className: "side" }), element("span", { className: "key" }), {}];
  const save = saveButton(() => ({ figure: chart, title: heading.textContent, key }));
  const figure = element("div", {}, chart, underFigure(keyElement, save));
  const controls = element(
    "div",
    { className: "controls" },
    element("h3", {}, title),
    choices.length > 1 && element("label", {}, "Show", select),
    ["genes", "programs"].includes(comparison.kind) &&
      element("label", {}, isOfPrograms ? "Filter" : "Look up a gene", input),
  );
  const evidence = parts.length
    ? [heading, design, element("div", { className: "columns comparison" }, figure, table)]
    : [];
  const verdict = element("p", { className: "verdict" }, comparison.verdict);
  byId("comparisons").append(
    element("div", { className: "card part", id }, controls, verdict, ...comparison.cautions.map(caution), ...evidence),
  );
  if (!parts.length) return;

  /** The rows to show, what they are, and what to say if there are none. */
  function chosenRows(part, text) {
    const [alike, gene] = [parts.filter(({ contrast }) => contrast === part.contrast), geneNamed(text)];
    if (isOfPrograms) {
      const isAsked = ({ feature }) =>
        featureName(feature).toLowerCase().includes(text.toLowerCase()) || programOf(feature).genes.includes(gene);
      const rows = comparison.rows.filter((row) => row.contrast === part.contrast && isAsked(row));
      return {
        rows,
        subject: `Programs ${text && `with ${text} `}in ${part.contrast}`,
        empty: "No such program was tested.",
      };
    }
    if (!text) {
      const empty = part.reason ? `Not tested: ${part.reason}.` : "Nothing could be tested here.";
      return {
        rows: comparison.rows.filter((row) => row.part === state[id]),
        subject: `${title.split(" by ")[0]}: ${part.name}`,
        empty,
      };
    }
    const rows = gene < 0 ? [] : alike.map((own) => rowIn(comparison, own, gene));
    const empty = noSuchGene(text, (other) => choose({ [filter]: data.genes[other] }));
    return { rows, subject: `${data.genes[gene] ?? text}: ${part.contrast}, in each set of cells`, empty };
  }

  follow([id, filter], () => {
    const [part, text] = [parts[state[id]], state[filter].trim()];
    const [{ rows, subject, empty }, isEverywhere] = [chosenRows(part, text), isOfPrograms || text !== ""];
    heading.textContent = subject;
    refill(
      design,
      ...(isEverywhere
        ? []
        : [...part.lanes.map((_, lane) => describeLane(part, lane)), part.test && unsure(`${part.test} test`)]),
    );
    const within = scopeOf(part.cell_type);
    const columns = [
      ...kind.columns(part.sides, isEverywhere, part),
      {
        title: "Direction",
        value: direction,
        show: (row) => (isSignificant(row) ? direction(row) : unsure(direction(row))),
      },
      isEverywhere && { title: "Replicates", value: (row) => row.sizes.join(" and "), help: part.lanes.join(" and ") },
      {
        ...qColumn,
        show: (row) => (row.absence ? Object.assign(unsure(row.absence), { title: row.reason }) : qValue(row.q_value)),
      },
      kind.genesOf && pairColumn(kind.genesOf, { within }),
    ];
    const onRow = kind.genesOf && ((row) => showPair(kind.genesOf(row), { within }));
    const options = {
      pageSize: (isEverywhere && !isOfPrograms ? 2 : 1) * ROWS_PER_PAGE,
      resetBy: [id, filter],
      subject,
      empty,
      onRow,
    };
    new Table(id, table, columns, options).setRows(rows);
    const charted = kind.charted(rows, isEverywhere);
    figure.hidden = !charted.length;
    const dotsNote = charted.some((row) => row.values) ? "A dot is a replicate, and a bar its group. " : "";
    keyElement.textContent = key.note = `${dotsNote}* q ≤ ${data.fdr}; n.s.: not significant.`;
    if (charted.length)
      groupChart(chart, charted, part.lanes, { ...kind, label: (row) => kind.label(row, isEverywhere) });
  });
}
