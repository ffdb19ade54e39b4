// What differs between groups: a chart and a table for each comparison, two groups at a time.

const GROUP_MARKERS = [
  { color: "#0072b2", symbol: "circle" },
  { color: "#e69f00", symbol: "diamond" },
];
const ROWS_PER_PAGE = 12;

/** A band for each row. In it each of two groups has a dot for each replicate, and a bar at its estimate. */
function groupChart(div, rows, groups, { label, estimate, axis }) {
  const lane = (place, side) => place + (side ? 0.2 : -0.2);
  const traces = groups.flatMap(({ name, n_replicates }, side) => {
    const dots = rows.flatMap((row, place) => (row.replicates?.[side] ?? []).map((dot) => [...dot, place]));
    const legend = { name: plotText(n_replicates ? `${name} (n = ${n_replicates})` : name), cliponaxis: false };
    const estimates = {
      mode: "markers",
      x: rows.map((row) => estimate(row, side)),
      y: rows.map((_, place) => lane(place, side)),
      hovertemplate: `${plotText(name)}: %{x}<extra></extra>`,
    };
    if (!dots.length) return [{ ...estimates, ...legend, marker: { size: 9, ...GROUP_MARKERS[side] } }];
    const replicates = {
      mode: "markers",
      x: dots.map(([, value]) => value),
      y: dots.map(([, , place]) => lane(place, side)),
      text: dots.map(([replicate]) => plotText(`${replicate} (${name})`)),
      hovertemplate: "%{text}: %{x}<extra></extra>",
      marker: { size: 8, opacity: 0.85, ...GROUP_MARKERS[side] },
    };
    const bar = { symbol: "line-ns", size: 9, line: { color: INK, width: 1.5 } };
    return [
      { ...replicates, ...legend },
      { ...estimates, showlegend: false, marker: bar },
    ];
  });
  const band = { type: "rect", xref: "paper", x0: 0, x1: 1, layer: "below", fillcolor: "#f5f6f8", line: { width: 0 } };
  plot(div, traces, {
    height: Math.max(240, 90 + 28 * rows.length),
    margin: { l: 20, r: 24, t: 36, b: 50 },
    showlegend: true,
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    shapes: range(Math.ceil(rows.length / 2)).map((pair) => ({ ...band, y0: 2 * pair - 0.5, y1: 2 * pair + 0.5 })),
    xaxis: { fixedrange: true, zerolinecolor: NEUTRAL, ...axis },
    yaxis: { ...labelAxis(rows.map((row) => label(row) + significanceMark(row))), showgrid: false },
  });
}

const significanceMark = ({ q_value }) => (q_value === null ? "" : q_value <= data.fdr ? " *" : " (n.s.)");
const measureName = ({ measure }) =>
  measure === "share" ? "Share of the tissue" : `Score of ${withNoun("module", measure.replace("module_", ""))}`;

/** For each tool: the rows that are `charted` and how, the `change` of a row, and the columns of its table. */
const COMPARISONS = {
  compare_genes: {
    title: "Genes",
    charted: (rows) => rows.slice(0, ROWS_PER_PAGE),
    label: (row) => data.genes[row.gene],
    estimate: (row, side) => total(row.replicates[side].map(([, value]) => value)) / row.replicates[side].length,
    axis: { title: { text: "Share of the gene's highest replicate" }, tickformat: ".0%", hoverformat: ".1%" },
    change: (row) => row.log2_fold_change,
    columns: () => [geneColumn("Gene", (row) => row.gene), numberColumn("log2 fold change", (row) => row.log2_fold_change)],
  },
  compare_networks: {
    title: "Edges",
    charted: (rows) => rows.slice(0, ROWS_PER_PAGE),
    label: (row) => `${data.genes[row.gene_1]} – ${data.genes[row.gene_2]}`,
    estimate: (row, side) => row[`partial_correlation_${side + 1}`],
    axis: { title: { text: "Partial correlation" }, hoverformat: ".3f" },
    change: (row) => row.difference,
    genesOf: endsOf,
    columns: (names) => [
      geneColumn("Gene 1", (row) => row.gene_1),
      geneColumn("Gene 2", (row) => row.gene_2),
      ...names.map((name, side) => numberColumn(name, (row) => row[`partial_correlation_${side + 1}`])),
    ],
  },
  compare_domains: {
    title: "Domains",
    charted: (rows) => rows.filter((row) => row.measure === "share").sort((a, b) => collator.compare(a.domain, b.domain)),
    label: (row) => domainName(row.domain),
    estimate: (row, side) => row[`mean_${side + 1}`],
    axis: { title: { text: "Share of the tissue" }, tickformat: ".0%", hoverformat: ".1%", rangemode: "tozero" },
    change: (row) => row.difference,
    columns: (names) => [
      { title: "Domain", value: (row) => String(row.domain) },
      { title: "Measure", value: measureName },
      ...names.map((title, side) => {
        const value = (row) => row[`mean_${side + 1}`];
        const show = (row) => (row.measure === "share" ? percent(value(row)) : decimal(value(row)));
        return { title, value, show, isNumber: true };
      }),
    ],
  },
};

/** Such as "dark: 2 replicates (a, b)". */
function describeGroup({ name, n_replicates, replicates }) {
  const MOST_NAMED = 8;
  const named = replicates.slice(0, MOST_NAMED).join(", ") + (replicates.length > MOST_NAMED ? ", …" : "");
  const count = n_replicates ? plural(n_replicates, "replicate") : "no replicates";
  return element("span", {}, element("b", {}, `${name}: `), count, named && ` (${named})`);
}

function addComparison(comparison, number) {
  const kind = COMPARISONS[comparison.kind];
  const field = `comparison${number + 1}`;
  const title = `${kind.title} by ${comparison.groupby}${comparison.cell_type ? ` in ${comparison.cell_type}` : ""}`;
  const [design, chart, table] = [element("p", { className: "design" }), element("div"), element("div", { className: "side" })];
  const select = element("select", {}, ...comparison.parts.map(({ name }, place) => option(name, place)));
  select.dataset.view = field;
  const key = {};
  const part = () => comparison.parts[state[field]];
  const save = saveButton(() => ({ figure: chart, title: `${title}: ${part().name}`, key }));
  const keyElement = element("span", { className: "key" });
  const figure = element("div", {}, chart, underFigure(keyElement, save));
  const card = element(
    "div",
    { className: "card", id: field },
    element(
      "div",
      { className: "controls" },
      element("h3", {}, title),
      comparison.parts.length > 1 && element("label", {}, "Show", select),
    ),
    element("p", { className: "verdict" }, comparison.verdict),
    design,
    comparison.parts.length > 0 && element("div", { className: "columns comparison" }, figure, table),
  );
  byId("comparisons").append(card);

  follow([field], () => {
    const groups = comparison.parts.length ? part().groups.map((group) => comparison.groups[group]) : comparison.groups;
    design.replaceChildren(...groups.map(describeGroup));
    if (!comparison.parts.length) return;
    const [{ rows }, names] = [part(), groups.map(({ name }) => name)];
    const higher = (row) => (kind.change(row) ? names[Number(kind.change(row) > 0)] : "–");
    const higherColumn = {
      title: "Higher in",
      value: higher,
      show: (row) => element("span", { className: (row.q_value ?? 1) <= data.fdr ? "" : "unsure" }, higher(row)),
    };
    const columns = [...kind.columns(names), higherColumn, qColumn, ...(kind.genesOf ? [pairColumn(kind.genesOf)] : [])];
    const onRow = kind.genesOf && ((row) => showPair(kind.genesOf(row)));
    new Table(table, columns, { pageSize: ROWS_PER_PAGE, fileName: `${fileStem(title)}.csv`, onRow }).setRows(rows);
    const charted = kind.charted(rows);
    const dotsNote = charted.some((row) => row.replicates) ? "A dot is a replicate, and a bar its group. " : "";
    keyElement.textContent = key.note = `${dotsNote}* q ≤ ${data.fdr}; n.s.: not significant.`;
    groupChart(chart, charted, groups, kind);
  });
}
