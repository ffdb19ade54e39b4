// The networks, the filters of their edges, and the table of edges. The strongest edge comes first.

const NO_NETWORK = { fitted: [], edges: { gene_1: [] }, partners: null, n_left_out: 0 };
/** One for each scope, which is empty if none was fitted. A gene has the colour of the program in which it weighs most. */
const networks = scopes.map((cell_type) => {
  const stored = data.networks.find((own) => own.cell_type === cell_type) ?? NO_NETWORK;
  const programs = data.programs.filter((program) => program.cell_type === cell_type);
  const members = programs.flatMap((program) =>
    program.genes.map((gene, place) => [gene, program, Math.abs(program.weights[place])]),
  );
  return {
    ...stored,
    cell_type,
    fitted: new Set(stored.fitted),
    edges: rowsOf(stored.edges),
    has: (column) => column in stored.edges,
    programs,
    programOf: new Map(members.sort((a, b) => a[2] - b[2])),
  };
});
const network = () => networks[state.within];
const inCellType = () => inType(network().cell_type);

const FILTERS = ["within", "fdr", "size", "direct"];
const sizeOf = (edge) => Math.abs(edge.partial_correlation);
const endsOf = (edge) => [edge.gene_1, edge.gene_2];
const touches = (edge, gene) => edge.gene_1 === gene || edge.gene_2 === gene;
const partnerIn = (edge, gene) => (edge.gene_1 === gene ? edge.gene_2 : edge.gene_1);
const passes = (edge) =>
  edge.q_value <= state.fdr && sizeOf(edge) >= state.size && !(state.direct && edge.direct === 0);
const keptEdges = () => network().edges.filter(passes);
const qLevel = (q) => String(q < 0.001 ? q.toExponential() : q);

const filterTexts = () =>
  [`q ≤ ${qLevel(state.fdr)}`, state.size && `size ≥ ${state.size}`, state.direct && "direct only"].filter(Boolean);

/** A sentence if the page lacks some of the network's edges up to this q-value. */
function cutNote(fdr = state.fdr, { n_left_out, first_q_left_out, edges } = network()) {
  if (!n_left_out || fdr < first_q_left_out) return "";
  return `The page holds only the ${whole(edges.length)} surest of the network's ${whole(edges.length + n_left_out)} edges up to q = ${qLevel(FDR_LEVELS[0])}.`;
}

/** The chosen gene, or else the first of a program, or one of the strongest edge, or else a marker. */
function shownGene() {
  const strongest = network().edges.find((edge) => edge.q_value <= data.fdr);
  const marker = (data.domains ?? data.cell_types)?.markers[0]?.[0];
  return (
    state.gene ?? network().programs[0]?.genes[0] ?? strongest?.gene_1 ?? [...network().fitted][0] ?? marker?.gene ?? 0
  );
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
  for (const slider of document.querySelectorAll("input[data-filter=size]"))
    slider.max = Math.floor(200 * largest) / 200;
}

/** Why a gene has no edge in the chosen network, whatever the filters. */
function whyNotFitted(gene) {
  const { fitted, left_out, cell_type } = network();
  if (!fitted.size) {
    const reason = data.without_network.find(([name]) => name === cell_type)?.[1];
    return `No network was fitted${inCellType() || " to all cells"}${reason ? `, as ${reason}` : ""}.`;
  }
  const reason = left_out?.reasons[left_out.codes[gene]];
  const absence = `${data.genes[gene]} is not among the ${plural(fitted.size, "gene")} of the network${inCellType()}`;
  return `${absence}${reason ? `: ${reason}` : ", as it was not fitted"}.`;
}

/** What to say when these edges all fail the filters, or there are none. */
function whyNoEdge(edges, subject) {
  if (!network().fitted.size) return whyNotFitted();
  if (edges.length)
    return `No edge${subject} passes the filters. Looser ones would let ${whole(edges.length)} through.`;
  if (network().n_left_out) return `No edge${subject}${inCellType()} is listed. ${cutNote(1)}`;
  return `There is no edge${subject}${inCellType()}, even at q ≤ ${qLevel(FDR_LEVELS[0])}.`;
}

const directColumn = { title: "Direct", value: (edge) => (edge.direct ? "yes" : "no") };
const cellsColumn = numberColumn("Cells", (edge) => edge.n_cells, whole, "The cells in which both genes are detected");

/** The edges that a text asks for: those of one gene, or those among several. Or else why there can be none. */
function askForEdges(text) {
  const { edges, fitted } = network();
  const names = splitNames(text.trim());
  const genes = [...new Set(names.map(geneNamed))];
  const maps = genes.length === 2 && !genes.includes(-1) ? [" ", link(() => showPair(genes), "See both maps.")] : [];
  const wrong = names.find((name) => !fitted.has(geneNamed(name)));
  if (wrong === undefined) {
    const isAsked = (edge) =>
      genes.length > 1
        ? endsOf(edge).every((gene) => genes.includes(gene))
        : genes.every((gene) => touches(edge, gene));
    const [asked, subject] = [edges.filter(isAsked), ["", " of", " between"][genes.length] ?? " among"];
    const list = genes.length === 2 ? genes.map((gene) => data.genes[gene]).join(" and ") : geneNames(genes);
    return { asked, reason: [whyNoEdge(asked, `${subject} ${list}`.trimEnd()), ...maps] };
  }
  const gene = geneNamed(wrong);
  const replace = (other) => names.map((name) => (name === wrong ? data.genes[other] : name)).join(", ");
  const closest = closestGenes(wrong, gene < 0 ? undefined : [...fitted]).map((other) =>
    link(() => choose({ edges: replace(other) }), data.genes[other]),
  );
  const reason = [
    ...(gene < 0
      ? [`No gene is named ${wrong}.`]
      : [whyNotFitted(gene), ...(maps.length ? maps : [" ", link(() => showGene(gene), "See its map.")])]),
    ...(closest.length ? [` The closest names${gene < 0 ? "" : " in the network"}: `, ...withCommas(closest)] : []),
  ];
  return { asked: [], reason };
}

function setUpEdgeTable() {
  const { has } = networks[FIELDS.within.initial];
  const number = (title, name) =>
    has(name) &&
    numberColumn(
      title,
      (edge) => edge[name],
      (value) => decimal(value, 3),
    );
  const columns = [
    geneColumn(
      "Gene 1",
      (edge) => edge.gene_1,
      () => state.within,
    ),
    geneColumn(
      "Gene 2",
      (edge) => edge.gene_2,
      () => state.within,
    ),
    number("Partial correlation", "partial_correlation"),
    number("Lower 95%", "lower"),
    number("Upper 95%", "upper"),
    number("Correlation", "unshrunken_correlation"),
    number("Latent correlation", "latent_correlation"),
    qColumn,
    has("n_cells") && cellsColumn,
    has("direct") && directColumn,
    pairColumn(endsOf),
  ];
  const options = { pageSize: 15, resetBy: [...FILTERS, "edges"], onRow: (edge) => showPair(endsOf(edge)) };
  const table = new Table("edges", byId("edge-table"), columns, options);

  follow([...FILTERS, "edges"], () => {
    const { asked, reason } = askForEdges(state.edges);
    const subject = `edges${inCellType()} ${state.edges && `of ${state.edges}`} ${filterTexts().join(" ")}`;
    Object.assign(table, { empty: reason, subject }).setRows(asked.filter(passes));
    byId("edge-cut").textContent = cutNote();
  });
}
