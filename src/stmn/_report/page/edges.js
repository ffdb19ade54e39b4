// The networks, the filters of their edges, and the table of edges. The strongest edge comes first.

/** That of all cells, and then those of the cell types. With no fit there is one that is empty. */
const networks = data.networks.map((stored) => ({
  ...stored,
  fitted: new Set(stored.fitted),
  edges: rowsOf(stored.edges),
  has: (column) => column in stored.edges,
  moduleOf: new Map(stored.modules.flatMap((module) => module.genes.map((gene) => [gene, module]))),
}));
const NO_NETWORK = { cell_type: null, fitted: new Set(), edges: [], modules: [], moduleOf: new Map() };
const network = () => networks[state.within] ?? NO_NETWORK;
/** Words that follow a title, such as " in T cells". */
const inCellType = () => (network().cell_type === null ? "" : ` in ${network().cell_type}`);

const FILTERS = ["within", "fdr", "size", "direct"];
const sizeOf = (edge) => Math.abs(edge.partial_correlation);
const endsOf = (edge) => [edge.gene_1, edge.gene_2];
const touches = (edge, gene) => edge.gene_1 === gene || edge.gene_2 === gene;
const partnerIn = (edge, gene) => (edge.gene_1 === gene ? edge.gene_2 : edge.gene_1);
const passes = (edge) =>
  edge.q_value <= state.fdr && sizeOf(edge) >= state.size && !(state.direct && edge.direct === 0);
const keptEdges = () => network().edges.filter(passes);
const qLevel = (q) => String(q < 0.001 ? q.toExponential() : q);

/** The chosen gene, or else one of the strongest edge, or else a marker. */
function shownGene() {
  const strongest = network().edges.find((edge) => edge.q_value <= data.fdr);
  const marker = (data.domains ?? data.cell_types)?.markers[0]?.[0];
  return state.gene ?? strongest?.gene_1 ?? [...network().fitted][0] ?? marker?.gene ?? 0;
}

function countEnds(edges) {
  const degrees = new Map();
  for (const gene of edges.flatMap(endsOf)) degrees.set(gene, (degrees.get(gene) ?? 0) + 1);
  return degrees;
}

function setUpFilters() {
  for (const select of document.querySelectorAll("select[data-filter=fdr]")) {
    select.append(...FDR_LEVELS.map((q) => option(qLevel(q), q)));
  }
  const largest = Math.max(0.005, ...networks.flatMap(({ edges }) => edges.slice(0, 1).map(sizeOf)));
  for (const slider of document.querySelectorAll("input[data-filter=size]")) slider.max = Math.floor(200 * largest) / 200;
}

/** Why a gene has no edge in the chosen network, whatever the filters. */
function whyNotFitted(gene) {
  const { fitted, left_out } = network();
  const reason = left_out?.reasons[left_out.codes[gene]];
  const absence = `${data.genes[gene]} is not among the ${plural(fitted.size, "gene")} of the network${inCellType()}`;
  return `${absence}${reason ? `: ${reason}` : ", as it was not fitted"}.`;
}

/** What to say when these edges all fail the filters, or there are none. */
function whyNoEdge(edges, subject) {
  const loosest = qLevel(FDR_LEVELS[0]);
  if (edges.length) return `No edge${subject} passes the filters. Looser ones would let ${whole(edges.length)} through.`;
  return `There is no edge${subject}${inCellType()}, even at q ≤ ${loosest}.`;
}

const directColumn = { title: "Direct", value: (edge) => (edge.direct ? "yes" : "no") };
const cellsColumn = numberColumn("Cells", (edge) => edge.n_cells, whole, "The cells in which both genes are detected");

/** The edges that a text asks for: those of one gene, or those among several. Or else why there can be none. */
function askForEdges(text) {
  const { edges, fitted } = network();
  const names = splitNames(text.trim());
  const genes = [...new Set(names.map(geneNamed))];
  const wrong = names.find((name) => !fitted.has(geneNamed(name)));
  if (wrong === undefined) {
    const isAsked = (edge) =>
      genes.length > 1 ? endsOf(edge).every((gene) => genes.includes(gene)) : genes.every((gene) => touches(edge, gene));
    const [asked, subject] = [edges.filter(isAsked), ["", " of", " between"][genes.length] ?? " among"];
    const list = genes.length === 2 ? genes.map((gene) => data.genes[gene]).join(" and ") : geneNames(genes);
    return { asked, reason: whyNoEdge(asked, `${subject} ${list}`.trimEnd()) };
  }
  const gene = geneNamed(wrong);
  const replace = (other) => names.map((name) => (name === wrong ? data.genes[other] : name)).join(", ");
  const closest = closestGenes(wrong, gene < 0 ? undefined : [...fitted]).map((other) =>
    link(() => choose({ edges: replace(other) }), data.genes[other]),
  );
  const reason = [
    ...(gene < 0 ? [`No gene is named ${wrong}.`] : [whyNotFitted(gene), " ", link(() => showGene(gene), "See its map.")]),
    ...(closest.length ? [` The closest names${gene < 0 ? "" : " in the network"}: `, ...withCommas(closest)] : []),
  ];
  return { asked: [], reason };
}

function setUpEdgeTable() {
  const { has } = networks[0];
  const number = (title, name) =>
    has(name) &&
    numberColumn(
      title,
      (edge) => edge[name],
      (value) => decimal(value, 3),
    );
  const columns = [
    geneColumn("Gene 1", (edge) => edge.gene_1),
    geneColumn("Gene 2", (edge) => edge.gene_2),
    number("Partial correlation", "partial_correlation"),
    number("Lower 95%", "lower"),
    number("Upper 95%", "upper"),
    number("Correlation", "correlation"),
    number("Latent correlation", "latent_correlation"),
    qColumn,
    has("n_cells") && cellsColumn,
    has("direct") && directColumn,
    pairColumn(endsOf),
  ].filter(Boolean);
  const table = new Table(byId("edge-table"), columns, { pageSize: 15, onRow: (edge) => showPair(endsOf(edge)) });

  follow([...FILTERS, "edges"], () => {
    const { asked, reason } = askForEdges(state.edges);
    Object.assign(table, { empty: reason, fileName: `${fileStem(`edges${inCellType()}`)}.csv` });
    table.setRows(asked.filter(passes));
  });
}
